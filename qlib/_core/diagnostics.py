"""Effective sample size and R-hat, as in Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

The values are ArviZ's, and are tested against it. They are computed here because every fit needs
them several times, and ArviZ takes longer to import, and to rank the draws, than a short fit takes.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, special

MOST_R_HAT = 1.01
LEAST_ESS = 400

_FEWEST_DRAWS = 8
# Up to this lag, autocovariances are cheaper one by one than all at once by a Fourier transform.
_DIRECT_LAGS = (8, 32)

# The stopping rule, `converged`, `trusted` and `summary` all ask about the same draws. Answers are
# kept by the draws' content, so that they stay right if a user edits a posterior in place.
_known: dict[tuple[tuple[int, ...], int], tuple[float, float]] = {}
_MOST_KNOWN = 20_000


def ess_and_r_hat(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bulk ESS and rank-normalised split R-hat for draws of shape (chain, draw, ...), flattened.

    Both are NaN for a quantity that is fixed, missing from some draws, or drawn too few times.
    """
    chains, length = draws.shape[:2]
    columns = np.moveaxis(np.asarray(draws, float).reshape(chains, length, -1), 2, 0)
    ess, r_hat = np.full((2, len(columns)), np.nan)
    if length < _FEWEST_DRAWS:
        return ess, r_hat
    if len(_known) > _MOST_KNOWN:
        _known.clear()
    for index, column in enumerate(columns):
        key = (column.shape, hash(column.tobytes()))
        found = _known.get(key)
        if found is None:
            found = _known[key] = _diagnose(column)
        ess[index], r_hat[index] = found
    return ess, r_hat


def mean_error(draws: np.ndarray) -> float:
    """The Monte Carlo standard error of the mean of draws of shape (chain, draw)."""
    values = np.atleast_2d(np.asarray(draws, float))
    if values.min() == values.max():
        return 0.0
    if values.shape[1] < 4 or not np.isfinite(values).all():
        return np.nan
    return float(values.std(ddof=1) / np.sqrt(_ess(_halves(values))))


def _diagnose(column: np.ndarray) -> tuple[float, float]:
    if not column.min() < column.max():  # fixed, or with a NaN
        return np.nan, np.nan
    with np.errstate(all="ignore"):
        bulk, tails = _normal_scores(_halves(column))
        ess = _ess(bulk)
        if len(column) == 1:
            # R-hat needs two chains; the halves of a lone one stand in for them.
            pair = column[0, : column.shape[1] // 2 * 2].reshape(2, -1)
            bulk, tails = _normal_scores(_halves(pair))
        return ess, max(_r_hat(bulk), _r_hat(tails))


def _halves(chains: np.ndarray) -> np.ndarray:
    """Each chain as two, so that a drift within it shows as a difference between them."""
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal scores of the draws' ranks, and of the ranks of their distances from the median.

    There is an even number of draws. Once they are sorted, their distances fall and then rise, so
    the second sort has only to merge two runs.
    """
    order = np.argsort(chains, axis=None)
    ordered, middle = chains.ravel()[order], chains.size // 2
    distances = abs(ordered - (ordered[middle - 1] + ordered[middle]) / 2)
    distances[:middle] = distances[:middle][::-1]
    merged = np.argsort(distances, kind="stable")
    outwards = np.r_[order[:middle][::-1], order[middle:]]
    bulk, tails = np.empty((2, chains.size))
    bulk[order] = _scores_of_sorted(ordered)
    tails[outwards[merged]] = _scores_of_sorted(distances[merged])
    return bulk.reshape(chains.shape), tails.reshape(chains.shape)


def _scores_of_sorted(ordered: np.ndarray) -> np.ndarray:
    """Equal values, which every rejected proposal makes, share the score of their mean rank."""
    edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
    # A run from place a to just before place b has the mean rank (a + b + 1) / 2.
    return np.repeat(_score_table(len(ordered))[edges[:-1] + edges[1:] - 1], np.diff(edges))


@lru_cache(2)
def _score_table(count: int) -> np.ndarray:
    """Blom's scores Φ⁻¹((r - 3/8) / (count + 1/4)), for r = 1, 1.5, 2, ..., count."""
    lower = special.ndtri((1 + np.arange(count) / 2 - 3 / 8) / (count + 1 / 4))
    return np.r_[lower, -lower[-2::-1]]


def _r_hat(chains: np.ndarray) -> float:
    """The square root of the variance of all the draws over the variance within a chain."""
    length, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    return float(np.sqrt(chains.mean(axis=1).var(ddof=1) / within + (length - 1) / length))


def _ess(chains: np.ndarray) -> float:
    """The number of draws over 1 + 2 Σ ρ_t, with ρ_t the autocorrelation at lag t.

    Far lags are noise. Geyer's (1992) rule sums the lags in pairs, stops before the first pair that
    is not positive, and lets no pair exceed the one before it.
    """
    if chains.min() == chains.max():
        return float(chains.size)
    length, means = chains.shape[1], chains.mean(axis=1)
    centred, usable = chains - means[:, None], max(2, (length - 1) // 2 * 2)
    for lags in (*(few for few in _DIRECT_LAGS if few < usable), usable):
        covariance = _autocovariance(centred, lags)
        within, overall = covariance[0] * length / (length - 1), covariance[0] + means.var(ddof=1)
        correlation = np.r_[1.0, 1 - (within - covariance[1:]) / overall]
        pairs = correlation[::2] + correlation[1::2]
        if (pairs <= 0).any():
            break
    stop = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    # The first lag of the pair that stops the sum still counts once, unless both are negative.
    last = correlation[2 * stop] if pairs[stop] >= 0 else max(correlation[2 * stop], 0)
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + last
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


def _autocovariance(centred: np.ndarray, lags: int) -> np.ndarray:
    """At lags 0 to `lags` - 1, averaged over the chains."""
    length = centred.shape[1]
    if lags <= max(_DIRECT_LAGS):
        sums = [np.einsum("ij,ij", centred[:, t:], centred[:, : length - t]) for t in range(lags)]
        return np.array(sums) / centred.size
    size = fft.next_fast_len(2 * length, real=True)
    power = (abs(fft.rfft(centred, size)) ** 2).sum(axis=0)
    return fft.irfft(power, size)[:lags] / centred.size
