"""The schedules next to a given one: a person or two taken off, or moved to another choice."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from qlib.planning._staffing.program import FEW_CHOICES, Menu

# In a large menu, one person moves only to a choice that shares this much of the shorter's time.
_LEAST_OVERLAP = 0.7


def exchanges(menu: Menu, people: np.ndarray) -> Any:
    """Sparse changes (exchange, choice) that leave no count below zero and no pool overdrawn."""
    few = len(people) <= FEW_CHOICES
    changes = _of_two_people(people) if few else _of_one_person(menu, people)
    drawn = menu.pools @ people + (changes @ menu.pools.T).toarray()
    return changes[(drawn <= menu.most).all(axis=1)]


def _of_two_people(people: np.ndarray) -> Any:
    """Every way to take up to two people off, and to put up to two on."""
    groups = np.array(
        [
            np.bincount(np.array(group, int), minlength=len(people))
            for size in range(3)
            for group in itertools.combinations_with_replacement(range(len(people)), size)
        ]
    )
    changes = groups - groups[(groups <= people).all(axis=1), None]
    changes = np.unique(changes.reshape(-1, len(people)), axis=0)
    return sparse.csr_array(changes[changes.any(axis=1)])


def _of_one_person(menu: Menu, people: np.ndarray) -> Any:
    """Every way to take one person off, or to move one to a like choice."""
    one, taken = sparse.eye_array(len(people), dtype=int, format="csr"), np.flatnonzero(people)
    shared, length = (menu.cover[:, taken].T @ menu.cover).tocoo(), menu.cover.sum(axis=0)
    off, on = taken[shared.row], shared.col
    alike = (off != on) & (shared.data >= _LEAST_OVERLAP * np.minimum(length[off], length[on]))
    return sparse.vstack([-one[taken], one[on[alike]] - one[off[alike]]], format="csr")
