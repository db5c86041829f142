"""Sets of distinct states, which both engines fill one step of the log at a time."""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel, leaf
from qlib.network._states.states import HEAD, SIZE

_MOST_INTEGERS = 4_000_000
"""In one layer. Two layers of 8-byte integers then take 64 MB."""


class Layers(NamedTuple):
    """Two sets of distinct states, one being read while the other is filled."""

    rows: np.ndarray  # (2, state, width)
    table: np.ndarray  # an open-addressed hash table of the set being filled: index + 1, or 0
    slot: np.ndarray  # (state,) where each of its states lies in the table


@kernel
def make_layers(states: int, tasks: int) -> Layers:
    """Room for `states` states a layer, or for fewer if they are so long as to need over 64 MB."""
    width = HEAD + tasks + 1
    states = max(1, min(states, _MOST_INTEGERS // width))
    size = 2
    while size < 2 * states:
        size *= 2
    return Layers(
        np.empty((2, states, width), np.int64), np.zeros(size, np.int64), np.empty(states, np.int64)
    )


@leaf
def fingerprint(row: np.ndarray) -> int:
    """A non-negative hash of a state.

    Each integer is added in and multiplied by a large odd constant, and the high bits are folded
    into the low ones, which pick the slot of the table.
    """
    value = 0
    for place in range(HEAD + row[SIZE]):
        value = (value + row[place] + 1) * 0x2545F4914F6CDD1D
        value ^= value >> 29 & 0x7FFFFFFFF
    return value & 0x7FFFFFFFFFFFFFFF


@leaf
def copy_state(row: np.ndarray, into: np.ndarray) -> None:
    """Copy the part of a row that is in use."""
    for place in range(HEAD + row[SIZE]):
        into[place] = row[place]


@leaf
def find_or_add(layers: Layers, side: int, size: int, row: np.ndarray) -> int:
    """The index of `row` in a layer of `size` states: `size` if it is new, or -1 if it is full."""
    mask = len(layers.table) - 1
    slot, end = fingerprint(row) & mask, HEAD + row[SIZE]
    while layers.table[slot]:
        index, place = layers.table[slot] - 1, 0
        while place < end and layers.rows[side, index, place] == row[place]:
            place += 1
        if place == end:
            return index
        slot = (slot + 1) & mask
    if size == len(layers.slot):
        return -1
    copy_state(row, layers.rows[side, size])
    layers.table[slot], layers.slot[size] = size + 1, slot
    return size


@leaf
def forget(layers: Layers, size: int) -> None:
    """Empty the hash table of a finished layer of `size` states."""
    for index in range(size):
        layers.table[layers.slot[index]] = 0
