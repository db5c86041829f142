"""One term over the days: a regression whose errors wander, by the Kalman filter and smoother.

A term is measured on day d as y_d = x_d·β + (the sum of the wandering parts) + noise. With V the
covariance of all but x·β, the filter applies V^(-1/2) and the smoother V^(-1) to any column, in
time linear in the days (de Jong's augmented filter). What is left is an ordinary regression.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import leaf

_PARTS = 3  # the wandering parts; the loops below are written out for three
_CELLS_AT_ONCE = 200_000


class Filter(NamedTuple):
    """What a pass of the filter writes."""

    white: np.ndarray  # (day, column): innovations over their sd
    gain: np.ndarray  # (day, part + 1): the Kalman gains, then one over the innovation's sd
    state: np.ndarray  # (part, column): the parts on the last day, were that column the data
    covariance: np.ndarray  # (part, part), of the parts on the last day

    @classmethod
    def empty(cls, days: int, columns: int) -> "Filter":
        shapes = (days, columns), (days, _PARTS + 1), (_PARTS, columns), (_PARTS, _PARTS)
        return cls(*map(np.zeros, shapes))


@leaf
def _filter(
    kept: np.ndarray, noise: np.ndarray, variances: np.ndarray, white: np.ndarray, out: Filter
) -> float:
    """Whiten the columns of `white` in place, and return log det V.

    Part i follows a_i(d) = kept[d, i] a_i(d - 1) + a shock that holds its variance at
    `variances[i]`. The last of `variances` is that of the day's own part, which adds to `noise`.
    """
    gain, a, b, c = out.gain, out.state[0], out.state[1], out.state[2]
    va, vb, vc, own = variances[0], variances[1], variances[2], variances[3]
    aa, bb, cc, ab, ac, bc = va, vb, vc, 0.0, 0.0, 0.0
    for column in range(len(a)):
        a[column] = b[column] = c[column] = 0.0
    log_det, product = 0.0, 1.0
    for day in range(len(noise)):
        ka, kb, kc = kept[day, 0], kept[day, 1], kept[day, 2]
        aa, bb, cc = va + ka * ka * (aa - va), vb + kb * kb * (bb - vb), vc + kc * kc * (cc - vc)
        ab, ac, bc = ka * kb * ab, ka * kc * ac, kb * kc * bc
        with_a, with_b, with_c = aa + ab + ac, ab + bb + bc, ac + bc + cc
        precision = 1 / (with_a + with_b + with_c + own + noise[day])
        ga, gb, gc = with_a * precision, with_b * precision, with_c * precision
        aa, bb, cc = aa - ga * with_a, bb - gb * with_b, cc - gc * with_c
        ab, ac, bc = ab - ga * with_b, ac - ga * with_c, bc - gb * with_c
        scale, row = math.sqrt(precision), white[day]
        gain[day, 0], gain[day, 1], gain[day, 2], gain[day, 3] = ga, gb, gc, scale
        for column in range(len(row)):
            next_a, next_b, next_c = ka * a[column], kb * b[column], kc * c[column]
            error = row[column] - next_a - next_b - next_c
            a[column], b[column] = next_a + ga * error, next_b + gb * error
            c[column], row[column] = next_c + gc * error, error * scale
        product *= precision  # a logarithm every day would cost as much as all the rest
        if not 1e-200 < product < 1e200:
            log_det, product = log_det - math.log(product), 1.0
    last = out.covariance
    last[0, 0], last[1, 1], last[2, 2] = aa, bb, cc
    last[0, 1] = last[1, 0] = ab
    last[0, 2] = last[2, 0] = ac
    last[1, 2] = last[2, 1] = bc
    return log_det - math.log(product)


@leaf
def _filter_each(
    kept: np.ndarray,
    noise: np.ndarray,
    variances: np.ndarray,
    white: np.ndarray,
    scratch: Filter,
    log_det: np.ndarray,
) -> None:
    """`_filter` for every (trial, term)."""
    for trial in range(white.shape[0]):
        for term in range(white.shape[1]):
            log_det[trial, term] = _filter(
                kept, noise[term], variances[trial, term], white[trial, term], scratch
            )


@leaf
def _smooth(kept: np.ndarray, done: Filter, diagonal: np.ndarray) -> None:
    """Turn the whitened columns into V^(-1) times the columns, and write the diagonal of V^(-1).

    This is the disturbance smoother: going back in time, u = innovation / variance - gain·r and
    r ← kept (r + u), with N, the variance of r, alongside.
    """
    white, gain, a, b, c = done.white, done.gain, done.state[0], done.state[1], done.state[2]
    aa = bb = cc = ab = ac = bc = 0.0
    for column in range(len(a)):
        a[column] = b[column] = c[column] = 0.0
    for day in range(len(diagonal) - 1, -1, -1):
        ka, kb, kc = kept[day, 0], kept[day, 1], kept[day, 2]
        ga, gb, gc, scale = gain[day, 0], gain[day, 1], gain[day, 2], gain[day, 3]
        row = white[day]
        for column in range(len(row)):
            u = row[column] * scale - ga * a[column] - gb * b[column] - gc * c[column]
            a[column], b[column] = ka * (a[column] + u), kb * (b[column] + u)
            c[column], row[column] = kc * (c[column] + u), u
        na, nb = aa * ga + ab * gb + ac * gc, ab * ga + bb * gb + bc * gc
        nc = ac * ga + bc * gb + cc * gc
        diagonal[day] = d = scale * scale + ga * na + gb * nb + gc * nc
        aa, bb = ka * ka * (aa - 2 * na + d), kb * kb * (bb - 2 * nb + d)
        cc, ab = kc * kc * (cc - 2 * nc + d), ka * kb * (ab - na - nb + d)
        ac, bc = ka * kc * (ac - na - nc + d), kb * kc * (bc - nb - nc + d)


def log_likelihood(
    kept: np.ndarray, table: np.ndarray, noise: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """The log density of several terms' measurements with all effects integrated out, (trial,).

    Args:
        table: (term, day, column): the regressors, and last the measurements.
        noise: The measurements' variances, (term, day).
        variances: (trial, term, unknown), of the effects, the wandering parts and the own part.
    """
    _, days, width = table.shape
    scratch, totals = Filter.empty(days, width), []
    for some in np.array_split(variances, -(-len(variances) // (1 + _CELLS_AT_ONCE // table.size))):
        white, log_det = np.repeat(table[None], len(some), axis=0), np.empty(some.shape[:2])
        moving = np.ascontiguousarray(some[..., width - 1 :])
        _filter_each(kept, noise, moving, white, scratch, log_det)
        # With the prior's precision added, the Cholesky factor of [X y]'V^(-1)[X y] has the
        # effects' determinant on its diagonal, and then the root of the residual sum of squares.
        gram, prior = white.swapaxes(-1, -2) @ white, some[..., : width - 1]
        gram[..., range(width), range(width)] += np.dstack([1 / prior, np.ones(log_det.shape)])
        pivots = np.diagonal(np.linalg.cholesky(gram), axis1=-2, axis2=-1) ** 2
        each = log_det + np.log(pivots[..., :-1] * prior).sum(axis=-1) + pivots[..., -1] - 1
        totals.append(-0.5 * each.sum(axis=1))
    return np.concatenate(totals)


class Smoothed(NamedTuple):
    """A term given its measurements, of which there may be several sets side by side."""

    effects: np.ndarray  # (effect, set): posterior means
    pull: np.ndarray  # (day, set): the measurements times their precision matrix, P
    diagonal: np.ndarray  # (day,): that of P
    state: np.ndarray  # (effect + part, set): the effects, and the parts on the last day
    covariance: np.ndarray  # of `state`


def smooth(
    kept: np.ndarray, x: np.ndarray, y: np.ndarray, noise: np.ndarray, variances: np.ndarray
) -> Smoothed:
    """Condition on `y` (day, set), given regressors `x` (day, effect) and the prior `variances`.

    Left out of its own fit, measurement d would have the mean y_d - pull_d / diagonal_d and the
    variance 1 / diagonal_d.
    """
    count = x.shape[1]
    run = Filter.empty(len(x), count + y.shape[1])
    white = run.white
    white[:, :count], white[:, count:] = x, y
    _filter(kept, np.ascontiguousarray(noise), np.ascontiguousarray(variances[count:]), white, run)
    gram = white[:, :count].T @ white
    doubt = np.linalg.inv(gram[:, :count] + np.diag(1 / variances[:count]))
    effects = doubt @ gram[:, count:]
    lift = np.vstack([np.eye(count), -run.state[:, :count]])
    state, covariance = lift @ effects, lift @ doubt @ lift.T
    state[count:] += run.state[:, count:]
    covariance[count:, count:] += run.covariance
    diagonal = np.empty(len(x))
    _smooth(kept, run, diagonal)
    solved = white[:, :count]
    diagonal -= ((solved @ doubt) * solved).sum(axis=1)
    return Smoothed(effects, white[:, count:] - solved @ effects, diagonal, state, covariance)
