"""Scoring forecasts from many origins, beside plain rivals that anyone could make by hand."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from qlib._core.notes import Note
from qlib.planning._data.counts import Counts

LEVELS = np.arange(1, 20) / 20
"""The quantiles over which the pinball loss is averaged."""

RIVAL = "same weekday"
_RIVAL_DAYS = {RIVAL: 364, "last 4 weeks": 28}
# How much worse than the rival matters, and how sure of it a backtest must be.
_WORSE, _SIGNIFICANCE = 1.05, 0.05


def pinball(calls: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """The mean over `LEVELS` of q × a count's excess over its q-quantile, or (1 - q) × its lack."""
    excess = calls - quantiles
    return np.maximum(LEVELS[:, None] * excess, (LEVELS[:, None] - 1) * excess).mean(axis=0)


def rivals(history: Counts, day: pd.Timestamp) -> Iterator[tuple[str, np.ndarray]]:
    """Each rival's stand-ins for this day, (earlier day, interval): those of the same weekday."""
    calls = np.where(history.exposure == 1, history.calls, np.nan)
    age, same = (history.days[-1] - history.days).days, history.days.day_of_week == day.day_of_week
    for name, span in _RIVAL_DAYS.items():
        rows = calls[(age < span) & same] if (same & (age < span)).any() else calls[age < span]
        if (unseen := np.isnan(rows)).any():
            rows = np.where(
                unseen, np.nansum(rows, axis=0) / np.maximum((~unseen).sum(axis=0), 1), rows
            )
        yield name, rows


def score_day(
    calls: np.ndarray, draws: np.ndarray, tail: float, whole_numbers: bool
) -> Iterator[dict[str, object]]:
    """Rows of sums for a day's `calls` (interval,) against `draws`: by interval, and in total.

    A range of `whole_numbers` that is read off many draws holds more than it claims, as its ends
    count as inside. So cover counts the share of a tie that falls within the stated probability.
    """
    totals = calls.sum(keepdims=True), draws.sum(axis=1, keepdims=True)
    for scale, (seen, drawn) in {"interval": (calls, draws), "day": totals}.items():
        *quantiles, lower, upper = np.quantile(drawn, [*LEVELS, tail, 1 - tail], axis=0)
        inside = (lower <= seen) & (seen <= upper)
        if whole_numbers:
            below, upto = (drawn < seen).mean(axis=0), (drawn <= seen).mean(axis=0)
            shared = np.minimum(upto, 1 - tail) - np.maximum(below, tail)
            inside = np.where(
                upto > below, shared.clip(0) / np.maximum(upto - below, 1e-12), inside
            )
        yield {
            "scale": scale,
            "counts": len(seen),
            "calls": seen.sum(),
            "forecast": drawn.mean(axis=0).sum(),
            "loss": pinball(seen, np.array(quantiles)).sum(),
            "inside": inside.sum(),
        }


def summarise(origins: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Mean `loss`, that loss over the plain rival's, `coverage` and `bias`, for each group."""
    columns = ["counts", "calls", "forecast", "loss", "inside"]
    sums = origins.groupby([*by, "forecaster"], sort=False)[columns].sum()
    rival = sums["loss"].xs(RIVAL, level="forecaster").reindex(sums.index.droplevel("forecaster"))
    return pd.DataFrame(
        {
            "loss": sums["loss"] / sums["counts"],
            "relative_loss": sums["loss"] / rival.to_numpy(),
            "coverage": sums["inside"] / sums["counts"],
            "bias": sums["forecast"] / sums["calls"] - 1,
        }
    )


def verdict(origins: pd.DataFrame) -> tuple[Note, ...]:
    """A note if qlib lost to the plain rival: a misfit if by enough, and beyond chance."""
    by_day = origins[origins["scale"] == "interval"].pivot_table("loss", "day", "forecaster", "sum")
    ours, theirs = by_day["qlib"], by_day[RIVAL]
    if ours.sum() <= theirs.sum():
        return ()
    ratio = ours.sum() / max(theirs.sum(), 1e-9)
    text = (
        f"Over the log's last {len(by_day)} day(s), the forecast's loss was {ratio:.2f} times that "
        "of simply taking the earlier counts of the same weekday and time."
    )
    lead = ours - theirs
    sure = len(lead) > 1 and lead.mean() > stats.t.isf(_SIGNIFICANCE, len(lead) - 1) * lead.sem()
    if ratio < _WORSE or not sure:
        return (
            Note(f"{text} That is too small or too unsure a gap to act on.", "plain_rival", "info"),
        )
    bias = summarise(origins, ["scale"])["bias"]["interval", "qlib"]
    advice = (
        f"It ran {abs(bias):.0%} too {'high' if bias > 0 else 'low'} on average, and a plan would "
        "have too many agents at some times and too few at others. Name any `holidays` and "
        "`events`, cut the log at any lasting change, or staff from those plain counts with "
        "qlib.planning.scenario."
    )
    return (Note(f"{text} {advice}", "plain_rival", "misfit"),)
