"""Figures against the number of servers, worked out only where a decision needs them."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from qlib._core import limits
from qlib._core.errors import QlibError, whole
from qlib._core.fit import Fit
from qlib._core.tasks import map_tasks
from qlib._queueing.search import fewest_servers

_FIRST_GRID = 14


class Curve:
    """The rows of a decision's table, one for each number of servers tried so far.

    It starts from a coarse grid, which gives the figure its shape, and a search then fills in the
    rows round its answer. If the user lists `candidates`, those alone are tried.

    Args:
        rates: Draws of (λ, μ), of shape (draw, 2).
        row: Works out the figures for one number of servers.
    """

    def __init__(
        self,
        fit: Fit,
        rates: np.ndarray,
        row: Callable[[int], dict[str, float]],
        candidates: Iterable[int] | None,
    ) -> None:
        self._row, self._searching = row, candidates is None
        self._rows: dict[int, dict[str, float]] = {}
        self._most = fit.info["capacity"] or limits.SERVERS
        low, high = np.quantile(rates[:, 0] / rates[:, 1], [0.01, 0.99])
        # With unlimited room, fewer servers than the offered load only buy an endless queue.
        self._least = 1 if fit.info["capacity"] else int(np.clip(low, 1, self._most))
        if candidates is None:
            top = min(high + 2 * math.sqrt(high) + 2, self._most)
            self._try(np.linspace(self._least, top, _FIRST_GRID).round().astype(int).tolist())
        else:
            listed = candidates if isinstance(candidates, Iterable) else [candidates]
            if not self._try(whole("servers", count) for count in listed):
                raise QlibError("`servers` is empty. List some numbers, or leave it out.")

    @property
    def table(self) -> pd.DataFrame:
        """Every row so far, in order of servers."""
        return pd.DataFrame.from_dict(self._rows, "index").sort_index().rename_axis("servers")

    def lowest(self, column: str) -> int:
        """Where `column` is least, by closing in until both neighbours have been tried."""
        while True:
            best = int(self.table[column].idxmin())
            below = max((count for count in self._rows if count < best), default=best)
            # With nothing tried above the best, the next try doubles its distance from the least.
            further = 3 * best - self._least + 2
            above = min((count for count in self._rows if count > best), default=further)
            halfway = [(below + best + 1) // 2, min((best + above) // 2, self._most)]
            if not self._searching or not self._try(halfway):
                return best

    def first_to_reach(self, column: str, level: float) -> int:
        """The fewest servers at which a rising `column` reaches `level`; else the most allowed."""

        def reached() -> list[int]:
            return [count for count, row in self._rows.items() if row[column] >= level]

        def enough(counts: np.ndarray) -> np.ndarray:
            count, good = int(counts.item()), reached()
            # The rows at hand settle most questions, since the column never falls.
            if count > self._most or count >= min(good, default=math.inf):
                return np.array([True])
            if count > max(self._rows.keys() - good, default=0):
                self._try([count])
            return np.array([count in reached()])

        if not self._searching:
            return min(reached(), default=max(self._rows))
        best = min(int(fewest_servers(np.array([self._least]), enough).item()), self._most)
        self._try([best, min(best + 1, self._most)])
        return best

    def _try(self, counts: Iterable[int]) -> bool:
        """Work out any of these rows that are new, and say whether there were any."""
        new = sorted(set(counts) - self._rows.keys())
        if new:
            rows = map_tasks(self._row, new, label="servers", progress=False)
            self._rows.update(zip(new, rows, strict=True))
        return bool(new)
