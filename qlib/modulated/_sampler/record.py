"""What a chain keeps of each sweep."""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import inner
from qlib.modulated._sampler.conjugate import Tally


class Record(NamedTuple):
    """A row per sweep: the parameters, and the tally of a path drawn given them."""

    rates: np.ndarray
    generator: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray
    switches: np.ndarray


def empty_record(sweeps: int, states: int) -> Record:
    """Room for so many sweeps."""
    table, square = (3, states), (states, states)
    return Record(*(np.empty((sweeps, *shape)) for shape in (table, square, table, table, square)))


@inner
def keep(
    record: Record, sweep: int, rates: np.ndarray, generator: np.ndarray, tally: Tally
) -> None:
    """Fill one row. Loops compile in a fraction of the time that slice assignments take."""
    for j in range(len(generator)):
        for kind in range(3):
            record.rates[sweep, kind, j] = rates[kind, j]
            record.counts[sweep, kind, j] = tally.counts[kind, j]
            record.exposure[sweep, kind, j] = tally.exposure[kind, j]
        for i in range(len(generator)):
            record.generator[sweep, i, j] = generator[i, j]
            record.switches[sweep, i, j] = tally.switches[i, j]
