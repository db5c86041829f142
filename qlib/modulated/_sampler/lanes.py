"""The likelihood of many draws in one pass over the log, side by side in vector lanes."""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import inlined, inner, kernel
from qlib._core.tasks import checkpoint
from qlib.modulated._sampler.filter import (
    ABANDONMENT,
    ARRIVAL,
    CLOSE,
    NOTHING,
    SERVICE,
    Events,
    forward,
    workspace,
)
from qlib.modulated._sampler.vectors import add_product

_LANES = 64
# A series for exp(x) stops at a term this small, and a gap is cut to keep x below `_LONGEST`.
_TOLERANCE, _LONGEST = 1e-9, 3.0
_STEPS_PER_RESCALING = 48
_TERMS_FOR_TWO = 20
_TAYLOR = np.array([1 / math.factorial(n) for n in range(_TERMS_FOR_TWO)])


class Parameters(NamedTuple):
    """By draw: `rates` (3, states), `generator` (states, states) and `profile` (cells,)."""

    rates: np.ndarray
    generator: np.ndarray
    profile: np.ndarray


class _Batch(NamedTuple):
    """`_LANES` draws, in flat tables whose last axis is the draw.

    `offsets` are the rates less the middle of their range over the states, and `factors` the rates
    over their largest. `reach` bounds a row's absolute sum: by cell for the arrivals and switches,
    and then for each call in service and for each one waiting.
    """

    offsets: np.ndarray
    factors: np.ndarray
    generator: np.ndarray
    profile: np.ndarray
    reach: tuple[np.ndarray, float, float]


def log_likelihoods(events: Events, cell: np.ndarray, draws: Parameters) -> np.ndarray:
    """`forward` for each draw, with the profile's factor at each arrival; `cell` is each gap's.

    Whatever is alike in all states is taken out of the pass and added up here: the middle of each
    rate's range times its exposure, the mean of the generator's diagonal times the whole time, and
    the largest rate of each kind at each such event.
    """
    rates, generator, profile = draws
    count, states, cells = len(rates), rates.shape[2], profile.shape[1]
    counts = np.bincount(events.kind, minlength=NOTHING)[:NOTHING]
    exposure = np.empty((count, 3))
    exposure[:, ARRIVAL] = profile @ np.bincount(cell, events.gap, cells)
    exposure[:, SERVICE:] = (events.gap * events.serving).sum(), (events.gap * events.waiting).sum()
    low, high = rates.min(axis=2), rates.max(axis=2)
    values = np.log(high) @ counts - ((low + high) / 2 * exposure).sum(axis=1)
    values += np.trace(generator, axis1=1, axis2=2) / states * events.gap.sum()
    if states > 1:
        # The cost of a draw grows with its rates' spread, so like draws go together. One from a
        # vague prior's tail is left to `forward`, whose cost grows only with the log of that.
        cost = ((high - low) / 2 * exposure).sum(axis=1)
        cost -= 2 * generator.min(axis=(1, 2)) * events.gap.sum()
        mild = cost < _LONGEST * len(events.gap)
        order, rest = np.argsort(cost)[: mild.sum()], np.full(count, np.nan)
        for first in range(0, len(order), _LANES):
            checkpoint()
            rows = np.resize(order[first : first + _LANES], _LANES)
            batch = _batch(Parameters(*(column[rows] for column in draws)))
            rest[rows] = _forward_in_lanes(events, cell, batch, (0,) * states)
        values += rest
        for row in np.flatnonzero(~np.isfinite(values)):
            checkpoint()
            scaled, room = events._replace(demand=profile[row, cell]), workspace(events, states)
            values[row] = forward(scaled, rates[row].copy(), generator[row].copy(), room)
    return values + np.log(profile) @ np.bincount(cell[events.kind == ARRIVAL], minlength=cells)


def _batch(draws: Parameters) -> _Batch:
    rates, generator, profile = draws
    low, high = rates.min(axis=2, keepdims=True), rates.max(axis=2, keepdims=True)
    mean_diagonal = np.trace(generator, axis1=1, axis2=2)[:, None, None] / rates.shape[2]
    centred = generator - mean_diagonal * np.eye(rates.shape[2])
    tables = (rates - (low + high) / 2, rates / high, centred, profile)
    half = (high - low)[..., 0] / 2
    by_cell = half[:, [ARRIVAL]] * profile + np.abs(centred).sum(axis=2).max(axis=1)[:, None]
    offsets, factors, switching, heights = (np.moveaxis(table, 0, -1).flatten() for table in tables)
    reach = (by_cell.max(axis=0), half[:, SERVICE].max(), half[:, ABANDONMENT].max())
    return _Batch(offsets, factors, switching, heights, reach)


@kernel
def _forward_in_lanes(
    events: Events, cell: np.ndarray, batch: _Batch, size: tuple[int, ...]
) -> np.ndarray:
    """The recursion of `forward`, w ← w exp(A gap) diag(factor), for all of a batch at once.

    `size` has an entry for each state. A tuple's length is known to the compiler, which can then
    unroll the loops over states and vectorise those over lanes. For that it must also see that no
    two rows overlap, so they all share one flat array, `work`.
    """
    gaps, serving, waiting, kinds, _ = events
    offsets, factors, generator, profile, (by_cell, per_service, per_wait) = batch
    states = len(size)
    table = states * _LANES
    weights, _, _, matrix = _places(states)
    work, total = np.zeros(matrix + states * table), np.zeros(_LANES)
    for entry in range(states * table):
        work[matrix + entry] = generator[entry]
    for entry in range(table):
        work[weights + entry] = 1 / states
    steps, rows = 0, np.int64(states)  # no longer a constant, so `_rescale` is compiled only once
    for event in range(len(gaps)):
        busy, queue, kind = float(serving[event]), float(waiting[event]), kinds[event]
        heights = np.uint64(cell[event] * _LANES)
        for j in range(states):
            own, diagonal = j * _LANES, (j * states + j) * _LANES
            for lane in range(_LANES):
                height, entry = profile[heights + np.uint64(lane)], own + lane
                rate = add_product(
                    generator[diagonal + lane], -height, offsets[ARRIVAL * table + entry]
                )
                rate = add_product(rate, -busy, offsets[SERVICE * table + entry])
                work[matrix + diagonal + lane] = add_product(
                    rate, -queue, offsets[ABANDONMENT * table + entry]
                )
        reach = (by_cell[cell[event]] + busy * per_service + queue * per_wait) * gaps[event]
        pieces = int(reach / _LONGEST) + 1
        for _ in range(pieces):
            if len(size) == 2:
                _step_of_two(work, gaps[event] / pieces)
            else:
                _step(work, states, gaps[event] / pieces, reach / pieces)
            steps += 1
            if steps % _STEPS_PER_RESCALING == 0:
                _rescale(work, rows, total)
        if kind < NOTHING:
            row = np.uint64(kind * table)
            for entry in range(table):
                work[weights + entry] *= factors[row + np.uint64(entry)]
        elif kind == CLOSE:
            _rescale(work, rows, total)
            for entry in range(table):
                work[weights + entry] = 1 / states
    return total


@inlined
def _places(states: int) -> tuple[int, int, int, int]:
    """Where in `work` are w, the two rows that `_step` works in, and A."""
    table = states * _LANES
    return 0, table, 2 * table, 3 * table


@inlined
def _step(work: np.ndarray, states: int, gap: float, reach: float) -> None:
    """w ← w exp(A gap), by the series of equation 7, where `reach` bounds the size of A gap.

    This is Horner's rule: v ← w + (gap / n) v A, for n from the last term down to 1.
    """
    weights, term, _, _ = _places(states)
    terms, left_out = 0, reach
    while left_out > _TOLERANCE:
        terms += 1
        left_out *= reach / (terms + 1)
    for entry in range(states * _LANES):
        work[term + entry] = work[weights + entry]
    # Two terms at a time share one reading of A, which takes longer than the arithmetic.
    for n in range(terms + terms % 2, 0, -2):
        length, next_length = gap / n, gap / (n - 1)
        for lane in range(_LANES):
            _take_term(work, states, lane, length)
            _take_term(work, states, lane, next_length)
    for entry in range(states * _LANES):
        work[weights + entry] = work[term + entry]


@inlined
def _take_term(work: np.ndarray, states: int, lane: int, length: float) -> None:
    """v ← w + `length` v A, in one lane."""
    weights, term, following, matrix = _places(states)
    for j in range(states):
        flow = work[term + lane] * work[matrix + j * _LANES + lane]
        for i in range(1, states):
            entry = (i * states + j) * _LANES + lane
            flow = add_product(flow, work[term + i * _LANES + lane], work[matrix + entry])
        own = j * _LANES + lane
        work[following + own] = add_product(work[weights + own], length, flow)
    for j in range(states):
        work[term + j * _LANES + lane] = work[following + j * _LANES + lane]


@inlined
def _step_of_two(work: np.ndarray, gap: float) -> None:
    """w ← cosh(r gap) w + sinh(r gap) w A / r, since A is 2 by 2 and traceless, so A² = r² I."""
    weights, _, _, matrix = _places(2)
    for lane in range(_LANES):
        stay, up = gap * work[matrix + lane], gap * work[matrix + _LANES + lane]
        down = gap * work[matrix + 2 * _LANES + lane]
        square, even, odd = stay * stay + up * down, 0.0, 0.0
        for n in range(_TERMS_FOR_TWO - 2, -1, -2):
            even = add_product(_TAYLOR[n], even, square)
            odd = add_product(_TAYLOR[n + 1], odd, square)
        first, second = work[weights + lane], work[weights + _LANES + lane]
        work[weights + lane] = even * first + odd * (first * stay + second * down)
        work[weights + _LANES + lane] = even * second + odd * (first * up - second * stay)


@inner
def _rescale(weights: np.ndarray, states: np.int64, total: np.ndarray) -> None:
    """Make each lane's weights sum to one, and add the log of their sum to its `total`."""
    for lane in range(_LANES):
        norm = 0.0
        for j in range(states):
            norm += weights[j * _LANES + lane]
        total[lane] += math.log(norm)
        for j in range(states):
            weights[j * _LANES + lane] /= norm
