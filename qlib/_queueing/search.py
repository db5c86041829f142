"""The search for the fewest servers that are enough."""

from collections.abc import Callable

import numpy as np

from qlib._core import limits
from qlib._core.errors import QlibError

TOO_MANY = f"This needs more than qlib's limit of {limits.SERVERS:,} agents. Check the units."


def fewest_servers(load: np.ndarray, enough: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """For each of several queues, the least number of servers that is `enough`.

    The search starts from the square-root rule, load + 2 √load, doubles that until it is enough,
    and then bisects. A queue with no load gets no servers; any other gets at least one.

    Args:
        load: Each queue's arrival rate times its mean service time, (queue,).
        enough: Takes servers (queue,) and says for each queue whether they suffice. Once true, it
            must stay true for more servers.
    """
    if load.max() > limits.SERVERS:
        raise QlibError(TOO_MANY)
    too_few, plenty = np.zeros(len(load), int), np.ceil(load + 2 * np.sqrt(load)).astype(int)
    while (short := ~enough(plenty) & (load > 0)).any():
        if plenty.max() > 2 * limits.SERVERS:
            raise QlibError(TOO_MANY)
        too_few, plenty = np.where(short, plenty, too_few), np.where(short, 2 * plenty, plenty)
    while (unsettled := plenty - too_few > 1).any():
        middle = np.where(unsettled, (too_few + plenty) // 2, plenty)
        good = enough(middle) | ~unsettled
        too_few, plenty = np.where(good, too_few, middle), np.where(good, middle, plenty)
    return plenty
