"""The hidden states' numbers. The prior treats all states alike, so a chain ignores them."""

import numpy as np

from qlib.modulated._sampler.filter import ARRIVAL
from qlib.modulated._sampler.record import Record


def in_order(record: Record) -> dict[str, np.ndarray]:
    """A record's columns, with each sweep's states numbered by rising arrival rate.

    Two more give the generator as the paper does: `leave` is ρ, and `moves` is P.
    """
    order = np.argsort(record.rates[:, ARRIVAL], axis=1)
    draws = {
        name: np.take_along_axis(table, order[:, None, :], axis=2)
        for name, table in record._asdict().items()
    }
    for name in ("generator", "switches"):
        draws[name] = np.take_along_axis(draws[name], order[:, :, None], axis=1)
    states, leave = order.shape[1], np.abs(np.diagonal(draws["generator"], axis1=1, axis2=2))
    with np.errstate(invalid="ignore"):
        moves = np.where(np.eye(states), np.nan, draws["generator"] / leave[..., None])
    # With two states the next one is certain, and rounding must not make it look random.
    return draws | {"leave": leave, "moves": moves if states > 2 else moves.round()}
