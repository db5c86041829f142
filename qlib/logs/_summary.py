"""How a file was read, in a few lines: what every report states and `qlib inspect` prints."""

from dataclasses import dataclass

import pandas as pd

from qlib._core.notes import Note, as_notes
from qlib._core.words import number
from qlib.logs._read import set_aside

_ROWS = {
    "customer": "one customer",
    "event": "one event; the events of each customer were joined",
    "leg": "one leg of a call; the legs of each call were joined",
    "step": "one step of a case; the steps of each case were joined",
    "interval": "one interval, with its count",
}
# Each unit takes over at twice its own length, so that 90 s is not shown as 1.5 min.
_UNITS = {"days": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3}
_MOST_LISTED = 5


@dataclass(frozen=True)
class Reading:
    """A log's reading, with each part in words.

    Attributes:
        row: What one row of the file is.
        layout: The named layout that the file has, if any.
        roles: The file's heading for each of our names, such as {"arrival": "Time In"}.
        period: The first and the last time.
        totals: How many customers there are, by outcome.
        means: The mean wait, service and stay, as far as the log has them.
        groups: The queues and the observation periods that the file keeps apart.
        set_aside: For each reason, the numbers of the rows left out for it.
        notes: The reader's notes.
    """

    row: str
    layout: str | None
    roles: dict[str, str]
    period: str
    totals: str
    means: str
    groups: str
    set_aside: dict[str, list[int]]
    notes: tuple[Note, ...]

    def lines(self) -> dict[str, str]:
        """A label and a line of text for each part that has something to say."""
        aside = [f"{reason}: {_rows(rows)}" for reason, rows in self.set_aside.items()]
        lines = {
            "Each row is": self.row,
            "Layout": self.layout or "",
            "Columns": ", ".join(f"{name!r} as {role}" for role, name in self.roles.items()),
            "Period": self.period,
            "Totals": self.totals,
            "Means": self.means,
            "Kept apart": self.groups,
            "Set aside": "; ".join(aside) or "no rows",
        }
        return {label: line for label, line in lines.items() if line}


def summarise(log: pd.DataFrame) -> Reading:
    """The reading of a table from `read_log` or `read_steps`."""
    counts = log.attrs.get("shape") == "counts"
    row = log.attrs.get("row", "interval" if counts else "customer")
    by_reason = set_aside(log).groupby("reason", sort=False)["row"].agg(list)
    if log.attrs.get("shape") == "steps":
        row = "one step of a case" if row == "step" else "one event of a step of a case"
        cases, stations = log["task"].nunique(), log["station"].nunique()
        totals = f"{len(log):,} steps of {cases:,} cases, at {stations:,} stations"
        lengths = log["end"] - log["start"]
        means = f"step {_length(lengths.mean())}" if lengths.count() else ""
    elif counts:
        totals, means = _interval_totals(log), _interval_means(log)
    else:
        totals, means = _customer_totals(log), _customer_means(log)
    return Reading(
        row=_ROWS.get(row, row),
        layout=log.attrs.get("layout"),
        roles={role: _headings(names) for role, names in log.attrs.get("roles", {}).items()},
        period=_period(log),
        totals=totals,
        means=means,
        groups="; ".join(_group(log, name) for name in ("queue", "period") if name in log),
        set_aside=dict(sorted(by_reason.items(), key=lambda item: -len(item[1]))),
        notes=as_notes(log.attrs.get("notes", ())),
    )


def _headings(names: object) -> str:
    return " + ".join(map(str, names)) if isinstance(names, list | tuple) else str(names)


def _period(log: pd.DataFrame) -> str:
    times = pd.concat([log[name].dropna() for name in ("arrival", "start", "end") if name in log])
    first, last = times.min(), times.max()
    if times.dtype.kind != "M":
        return f"{first:,.10g} to {last:,.10g}, in the file's own unit of time"
    zone = "" if first.tz is None else f" ({first.tz})"
    ends = [f"{time.day} {time:%B %Y %H:%M}" for time in (first, last)]
    return f"{ends[0]} to {ends[1]}{zone}, {_length(last - first)}"


def _customer_totals(log: pd.DataFrame) -> str:
    shape = log.attrs.get("shape")
    if shape in ("arrivals", "departures", "gaps"):
        return f"{len(log):,} {'arrivals' if shape == 'arrivals' else 'departures'}"
    outcomes = log["outcome"].value_counts()
    return f"{len(log):,} customers: " + ", ".join(
        f"{count:,} {outcome}" for outcome, count in outcomes.items()
    )


def _interval_totals(log: pd.DataFrame) -> str:
    totals = f"{log['count'].sum():,} arrivals in {log['arrival'].nunique():,} intervals"
    if len(steps := log["arrival"].drop_duplicates().diff().dropna()):
        totals += f" of {_length(steps.mode().min())}"
    if "abandoned" in log and log["abandoned"].dtype.kind in "iuf":
        totals += f", of whom {log['abandoned'].sum():,.0f} abandoned"
    return totals


def _customer_means(log: pd.DataFrame) -> str:
    served = log[log["outcome"] == "served"]
    lengths = {
        "wait": served["start"] - served["arrival"],
        "service": served["end"] - served["start"],
        "stay": served["end"] - served["arrival"],
    }
    means = [f"{name} {_length(each.mean())}" for name, each in lengths.items() if each.count()]
    whose = ", of those served" if means and len(served) < len(log) else ""
    return ", ".join(means) + whose


def _interval_means(log: pd.DataFrame) -> str:
    if "handling_time" not in log:
        return ""
    known = log[log["handling_time"].notna()]
    handled = known["count"]
    if "abandoned" in known and known["abandoned"].dtype.kind in "iuf":
        handled = handled - known["abandoned"].fillna(0)
    if not handled.sum():
        return ""
    return f"handling time {_length((known['handling_time'] * (handled / handled.sum())).sum())}"


def _group(log: pd.DataFrame, name: str) -> str:
    labels = log[name].dropna().astype(str).unique()
    return f"{len(labels):,} {name}{'s' * (len(labels) != 1)} ({_listed(list(labels))})"


def _rows(rows: list[int]) -> str:
    numbers = _listed([str(row) for row in rows[: _MOST_LISTED + 1]])
    return f"row {numbers}" if len(rows) == 1 else f"{len(rows):,} rows ({numbers})"


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MOST_LISTED]) + (", …" if len(items) > _MOST_LISTED else "")


def _length(length: pd.Timedelta | float) -> str:
    """A length of time in the unit that suits it, or a bare number as it is."""
    if not isinstance(length, pd.Timedelta):
        return number(length)
    seconds = length.total_seconds()
    unit = next((unit for unit, size in _UNITS.items() if seconds >= 2 * size), "ms")
    if not seconds:
        return "0 s"
    if unit == "min" and seconds < 600 and seconds % 60:
        unit = "s"  # Calls are timed in seconds.
    size = seconds / _UNITS[unit]
    return f"{size:,.0f} {unit}" if size.is_integer() else f"{number(size)} {unit}"
