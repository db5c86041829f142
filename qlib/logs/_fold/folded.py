"""What each kind of fold hands back, and the sums over a customer's rows that they share."""

from typing import Any, NamedTuple

import numpy as np

from qlib.logs._fold.timeline import Timeline
from qlib.logs._fold.visits import Visits


class Folded(NamedTuple):
    """A visit for every row of the file. The rows of one customer all repeat the same visit.

    `added` has further columns for the tidy table. `heads` gives, for each row, the position of
    the one row that stands for its customer; it is None where every row stands for itself.
    """

    line: Timeline
    visits: Visits
    added: dict[str, Any]
    heads: np.ndarray | None = None


def earliest(values: np.ndarray, group: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each row, the least value in those rows of its group marked `among`; NaN if none."""
    # Rows of no group are numbered -1, and so read the spare NaN at the end.
    least = np.full(group.max() + 2, np.nan)
    chosen = among & (group >= 0) & ~np.isnan(values)
    np.fmin.at(least, group[chosen], values[chosen])
    return least[group]


def latest(values: np.ndarray, group: np.ndarray, among: np.ndarray) -> np.ndarray:
    """As `earliest`, for the greatest value."""
    return -earliest(-values, group, among)


def first_rows(group: np.ndarray, *choices: np.ndarray) -> np.ndarray:
    """For each row, its group's first row in the first of these masks that has one; or itself."""
    positions = np.arange(len(group), dtype=float)
    heads = np.full(len(group), np.nan)
    for among in choices:
        heads = np.where(np.isnan(heads), earliest(positions, group, among), heads)
    return np.where(np.isnan(heads), positions, heads).astype(np.int64)
