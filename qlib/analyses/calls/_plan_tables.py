"""A plan's tables: as text for the page, and as dates and numbers for the workbook."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.words import chance, interval
from qlib.planning._shifts.shortfalls import when

_MOST_SPELLS = 4  # of each verdict
_HEADINGS = {
    "agents": "agents on the phones",
    "scheduled": "people at work (paid)",
    "need": "agents needed with no shifts",
    "calls": "calls expected",
    "calls_lower": "calls, low end of 90% range",
    "calls_upper": "calls, high end of 90% range",
    "erlang_c": "Erlang C agents",
    "erlang_a": "Erlang A agents",
}


def hours_text(hours: float) -> str:
    """Hours as every sentence and table writes them, so that totals agree."""
    return f"{round(hours, 2):,.10g}"


@dataclass(frozen=True, eq=False)
class Tables:
    """The tables of a `Staffing`."""

    staffing: Any

    @property
    def daily(self) -> pd.DataFrame:
        """Each day's calls, peak and hours, and their totals."""
        daily = self.staffing.daily
        arrivals = self.staffing.forecast["arrivals"].groupby("day").sum()
        table = daily.map(hours_text)
        for name in daily.filter(like="chance"):
            table[name] = daily[name].map(chance)
        calls = [interval(arrivals.sel(day=day), "{:,.0f}".format) for day in daily.index]
        table.insert(0, "calls", calls)
        table.index = daily.index.strftime("%a %d %b").rename(None)
        if len(daily) > 1:
            table.loc["in all"] = daily.filter(like="hours").sum().map(hours_text)
        table["calls"] = table["calls"].map(_unbroken, na_action="ignore")
        return table.fillna("").rename(index=_unbroken)

    @property
    def shifts(self) -> pd.DataFrame:
        """The people who start each kind of shift at each time, with a column for each day."""
        shifts = self.staffing.roster.shifts
        shifts = shifts[shifts["day"] < shifts["day"].min() + pd.Timedelta(days=8)]
        times = shifts["start"].dt.strftime("%H:%M-") + shifts["end"].dt.strftime("%H:%M")
        table = shifts.assign(hours=times).pivot_table("people", ["hours", "shift"], "day", "sum")
        table = table.map(lambda people: "" if np.isnan(people) else f"{people:,.0f}")
        return table.set_axis(table.columns.strftime("%a %d").rename(None), axis=1).reset_index()

    @property
    def certainty(self) -> pd.DataFrame:
        """The hours for each probability, and what each point costs on the way up to it."""
        hours = self.staffing.certainty
        per_point = hours.diff() / (100 * hours.index.to_series().diff())
        return pd.DataFrame(
            {
                "chance": [f"{100 * probability:g}%" for probability in hours.index],
                "hours on the phones, with no shifts": hours.map(hours_text),
                "hours for each further point": per_point.map("{:,.1f}".format, "ignore").fillna(
                    ""
                ),
            }
        )

    @property
    def calculators(self) -> pd.DataFrame:
        """How the plan and the calculators' plans fare."""
        found, target = self.staffing.schedules, self.staffing.goal.target
        return pd.DataFrame(
            {
                "hours on the phones": found["agent_hours"].map(hours_text),
                f"{target.per}s on target": found["on_target"].map("{:.0%}".format),
                f"answered in {target.within}": found["service_level"].map("{:.0%}".format),
                "hang up": found["abandonment"].map("{:.1%}".format),
                "mean wait": found["mean_wait_seconds"].map("{:,.1f} s".format),
            }
        )

    @property
    def own_schedule(self) -> dict[str, pd.DataFrame]:
        """Those tables about the user's own schedule that have rows, under their opening words."""
        tables = {
            "Where it is most thin or wasteful:": self._own_spells,
            "The changes that help most, to be made in order:": self._own_changes,
        }
        return {opening: table for opening, table in tables.items() if len(table)}

    @property
    def _own_spells(self) -> pd.DataFrame:
        """The largest thin and wasteful spells of the user's own schedule."""
        spells = self.staffing.review.spells.groupby("verdict").head(_MOST_SPELLS)
        spells = spells.sort_values(["verdict", "start"])
        return pd.DataFrame(
            {
                "when": list(map(when, spells["start"], spells["end"])),
                "it is": spells["verdict"],
                "by these hours on the phones": spells["hours"].map(hours_text),
            }
        )

    @property
    def _own_changes(self) -> pd.DataFrame:
        """The changes that most help the user's own schedule."""
        changes = self.staffing.review.changes
        written = changes.assign(
            hours=changes["hours"].map("{:+g}".format),
            chance=changes["chance"].map("{:.1%}".format),
        )
        return written.rename(columns=self._change_headings)

    @property
    def _change_headings(self) -> dict[str, str]:
        paid = self.staffing.review.paid_hours is not None
        return {
            "hours": "paid hours" if paid else "hours on the phones",
            "chance": "chance after it",
        }

    def sheets(
        self, settings: Mapping[str, Any], notes: tuple[str, ...]
    ) -> dict[str, pd.DataFrame]:
        """The workbook. `settings` are the report's parameters."""
        staffing, sheets = self.staffing, {}
        if staffing.roster is not None:
            shifts = staffing.roster.shifts
            priced = not np.allclose(shifts["cost"], shifts["paid_hours"])
            shifts = shifts if priced else shifts.drop(columns="cost")
            sheets["Shifts"] = _spelt(shifts.assign(day=pd.DatetimeIndex(shifts["day"]).date))
        sheets["Intervals"] = _spelt(staffing.plan)
        days = staffing.daily.reset_index()
        sheets["Days"] = _spelt(days.assign(day=days["day"].dt.date))
        if staffing.certainty is not None:
            hours = staffing.certainty.rename("hours on the phones, with no shifts")
            sheets["Certainty"] = hours.rename_axis("chance").reset_index()
        if staffing.review is not None:
            sheets["Your schedule"] = _spelt(staffing.review.intervals)
            sheets["Changes"] = staffing.review.changes.rename(columns=self._change_headings)
        rows = [*self._assumptions(), *settings.items(), *(("note", note) for note in notes)]
        cells = [(name, _cell(value)) for name, value in rows if value is not None]
        return sheets | {"Assumptions": pd.DataFrame(cells, columns=["item", "value"])}

    def _assumptions(self) -> list[tuple[str, Any]]:
        staffing = self.staffing
        forecast, plan = staffing.forecast, staffing.plan
        patience = float(forecast["patience"].mean())
        beyond = round(staffing.paid_hours - staffing.hours("scheduled"), 6)
        return [
            ("promise", staffing.promise),
            ("first interval", plan["time"].iloc[0]),
            ("last interval", plan["time"].iloc[-1]),
            ("minutes in an interval", plan.attrs["interval_seconds"] / 60),
            ("hours on the phones", staffing.hours()),
            ("paid hours", staffing.paid_hours),
            ("paid hours that fall outside the sheet Intervals", beyond or None),
            ("mean handling time (s)", round(float(forecast["handling_time"].mean()), 1)),
            ("mean patience (s)", round(patience, 1) if patience < np.inf else "nobody hangs up"),
            ("method", plan.attrs["method"]),
            ("simulated runs of each day", plan.attrs["runs"]),
            ("limits", staffing.limits),
        ]


def _unbroken(text: str) -> str:
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def _spelt(table: pd.DataFrame) -> pd.DataFrame:
    """With headings in words, and no more decimals than mean anything."""
    rounded = table.round(dict.fromkeys(table.select_dtypes("float"), 4))
    return rounded.rename(columns=lambda name: _HEADINGS.get(name, name.replace("_", " ")))


def _cell(value: Any) -> Any:
    return value if isinstance(value, numbers.Real | pd.Timestamp) else str(value)
