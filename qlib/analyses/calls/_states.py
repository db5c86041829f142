"""The queue call by call: the modulated model, for each number of hidden states."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qlib import modulated
from qlib._core import limits
from qlib._core.checks import Checks
from qlib._core.errors import QlibError, whole
from qlib._core.fit import Estimate, Fit, with_notes
from qlib._core.notes import Note
from qlib._core.tasks import map_tasks
from qlib._core.words import interval
from qlib.analyses.calls._contents import Contents

# With a smaller lead in log evidence, another seed might choose another number of states.
_CLEAR_LEAD = 10.0


@dataclass(frozen=True, eq=False)
class States:
    """Fits of the modulated queue, and the choice among them.

    Attributes:
        fits: By number of states. One state is always there, since it gives the overall rates.
        comparison: From `modulated.compare`, over the numbers that were asked for.
        best: The fit with the most evidence.
        checks: From `modulated.check`, of the best fit.
        surges: Two states that multiply a daily profile, if the best fit's follow the time of day.
    """

    contents: Contents
    fits: dict[int, Fit]
    comparison: pd.DataFrame
    best: Fit
    checks: Checks
    surges: Fit | None = None

    @property
    def count(self) -> int:
        """The best number of states."""
        return self.best.posterior.sizes["state"]

    @property
    def profiled(self) -> bool:
        """Whether the states multiply a daily profile."""
        return "profile" in self.best.posterior

    @property
    def reading(self) -> str:
        """What a state means, in a few sentences."""
        if (surges := self.surges) is not None:
            size, spell = self._surge(surges)
            return (
                "The states below are mostly the busy and quiet hours. "
                "So two more were fitted as multiples of a daily profile, to find the surges that "
                f"the time of day does not explain. A surge brings {interval(size)} times the "
                f"calls of a calm spell, and lasts {interval(spell)} {self.contents.rate_word}s."
            )
        if not self.profiled:
            return "It is not told the time of day, so a busy state may simply be the busy hours."
        return (
            "Here the states multiply a daily profile, so they are the surges and lulls that the "
            "time of day does not explain. Their rates of calls are for an average time of day."
        )

    @staticmethod
    def _surge(fit: Fit) -> tuple[Any, Any]:
        """Draws of how many times the calm state's calls a surge brings, and of its mean length."""
        return fit["arrival_rate[2]"] / fit["arrival_rate[1]"], 1 / fit["switch_rate[2]"]

    @property
    def notes(self) -> tuple[Note, ...]:
        """The best fit's notes, and one more if it has the most states that were tried."""
        if len(self.comparison) == 1 or self.count < self.comparison.index.max():
            return self.best.notes
        text = (
            "More states might fit better still: a rate that changes smoothly always rewards "
            "another."
        )
        return (Note(text, "most_states", "info"), *self.best.notes)

    @property
    def evidence_table(self) -> pd.DataFrame:
        """`comparison` as text, under headings for a reader."""
        columns = {
            "log evidence": self.comparison["log_evidence"].map("{:,.1f}".format),
            "Monte Carlo error": self.comparison["error"].map("{:.2f}".format),
            "probability": self.comparison["probability"].map("{:.0%}".format),
        }
        return pd.DataFrame(columns).reset_index()

    @property
    def rates(self) -> list[str]:
        """The names of the rates that the log says something about."""
        return ["arrival_rate", "service_rate", *["abandonment_rate"] * self.contents.hang_ups]

    @property
    def spells(self) -> pd.DataFrame:
        """For each of the best fit's states, its `share` of the time and the `stay` at a stretch.

        A stay is in the unit of the rates, and is infinite if there is only one state.
        """
        time = self.best.sample_stats["exposure"].sel(kind="arrival").mean(["chain", "draw"])
        stay = 1 / self.best["switch_rate"].median(["chain", "draw"])
        return pd.DataFrame({"share": (time / time.sum()).to_series(), "stay": stay.to_series()})

    def key_figures(self) -> dict[str, Any]:
        """The overall rates, the evidence, and each state's rates if their number is clear."""
        word, table = self.contents.rate_word, self.comparison
        figures: dict[str, Any] = {
            f"overall {name.replace('_', ' ')} (per {word})": self.fits[1][f"{name}[1]"]
            for name in self.rates
        }
        if self.surges is not None:
            names = ("calls in a surge, over a calm spell's", f"length of a surge ({word}s)")
            figures |= zip(names, self._surge(self.surges), strict=True)
        evidence = table.loc[self.count]
        figures["log evidence of the best number of states"] = Estimate(
            evidence["log_evidence"], evidence["error"]
        )
        rivals = table["log_evidence"].drop(self.count)
        if self.count > 1 and (rivals < evidence["log_evidence"] - _CLEAR_LEAD).all():
            figures["hidden states"] = self.count
            for name, state in itertools.product(self.rates, range(1, self.count + 1)):
                label = f"{name.replace('_', ' ')} in state {state} (per {word})"
                figures[label] = self.best[f"{name}[{state}]"]
        return figures

    def duration(self, kind: str, state: int | None = None) -> tuple[float, float, float]:
        """The mean time to "service" or "abandonment" and its 90% interval, in `time_word`.

        That is in one `state` of the best fit, or over the whole log given None.
        """
        fit, scale = self.fits[1] if state is None else self.best, self.contents.time_scale
        rate = fit[f"{kind}_rate"].sel(state=state or 1)
        low, high = scale / np.quantile(rate, [0.95, 0.05])
        if state is not None:
            return self.contents.mean_time(rate), low, high
        # With one state the time spent per event is known exactly, with no Monte Carlo error.
        tally = fit.sample_stats.sel(kind=kind).isel(chain=0, draw=0, state=0)
        exact = scale * tally["exposure"].item() / max(tally["counts"].item(), 1)
        return exact or self.contents.mean_time(rate), low, high


def compare_states(
    fit_with: Callable[..., Fit], counts: int | Sequence[int], contents: Contents
) -> States:
    """Fit each of these numbers of states with `fit_with`, choose the best, and check it."""
    asked = counts if isinstance(counts, Sequence) else [counts]
    wanted = sorted({whole("states", count, most=limits.STATES) for count in asked})
    # The slowest fit comes first, so that the quick ones are left to fill any core that falls idle.
    order = sorted({1, *wanted}, reverse=True)
    found = map_tasks(partial(fit_with, check=False), order, label="hidden states")
    fits = dict(zip(order[::-1], found[::-1], strict=True))
    comparison = modulated.compare([fits[count] for count in wanted])
    count = int(comparison["probability"].idxmax())
    checks = modulated.check(fits[count])
    fits[count] = with_notes(fits[count], checks.notes)
    daily = count > 1 and any(note.code == "time_of_day" for note in checks.notes)
    surges = _surges(fit_with) if daily else None
    return States(contents, fits, comparison, fits[count], checks, surges)


def _surges(fit_with: Callable[..., Fit]) -> Fit | None:
    """The two-state fit with a profile, if the log clearly prefers it to the profile alone."""
    two, one = map_tasks(partial(fit_with, profile=True, check=False), (2, 1), label="surges")
    try:
        gain = np.diff(modulated.compare([one, two])["log_evidence"]).item()
    except QlibError:  # too few draws to tell
        return None
    return two if gain > _CLEAR_LEAD else None
