"""The compiled simulator of the modulated queue."""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel
from qlib._inference.random import pick
from qlib.modulated._sampler.filter import ABANDONMENT, ARRIVAL, SERVICE, event_rate


class Calls(NamedTuple):
    """One entry per caller who got in. `start` and `end` stay NaN until they happen."""

    arrival: np.ndarray
    start: np.ndarray
    end: np.ndarray
    state: np.ndarray


class Cycle(NamedTuple):
    """The chance that a call is kept, in each `part` of a day that began `before` time zero."""

    kept: np.ndarray
    part: float
    before: float


@kernel
def run_queue(
    rates: np.ndarray,
    generator: np.ndarray,
    cycle: Cycle,
    room: tuple[float, float],
    duration: float,
    calls: Calls,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Fill `calls` from an empty queue; return how many got in and how many were turned away.

    Every clock is exponential, so the next event is drawn by its rate and falls on any of the
    callers it could happen to with equal chance. The rates are those of equation 5: λ for an
    arrival, serving μ for the end of a service, waiting θ for a hang-up and G[i, j] for a switch.
    A daily profile thins the arrivals, whose rate is that of its peak (Lewis and Shedler, 1979).

    `in_service` and `in_queue` list callers in no order, so that one is removed by moving the last
    into its place. `place` is each caller's index in `in_queue`, and `head` is the earliest caller
    who may still be waiting.
    """
    servers, capacity = room
    arrival, start, end, state_on_arrival = calls
    in_service, in_queue = np.empty(len(arrival), np.int64), np.empty(len(arrival), np.int64)
    place = np.empty(len(arrival), np.int64)
    time, state = 0.0, int(rng.random() * len(generator))
    count, blocked, serving, waiting, head = 0, 0, 0, 0, 0
    while count < len(arrival):
        total = event_rate(rates, state, serving, waiting) - generator[state, state]
        time += rng.standard_exponential() / total
        if not time < duration:
            break
        chance, leaving = rng.random() * total - rates[ARRIVAL, state], -1
        if chance < 0:
            kept = cycle.kept[int((cycle.before + time) / cycle.part) % len(cycle.kept)]
            if kept < 1 and rng.random() >= kept:
                continue
            if serving + waiting >= capacity:
                blocked += 1
                continue
            arrival[count], state_on_arrival[count] = time, state
            in_queue[waiting], place[count] = count, waiting
            count, waiting = count + 1, waiting + 1
        elif chance < serving * rates[SERVICE, state]:
            seat = min(int(chance / rates[SERVICE, state]), serving - 1)
            end[in_service[seat]] = time
            serving -= 1
            in_service[seat] = in_service[serving]
        elif chance - serving * rates[SERVICE, state] < waiting * rates[ABANDONMENT, state]:
            leaving = in_queue[int(rng.random() * waiting)]
            end[leaving] = time
        elif len(generator) > 1:
            state = pick(generator[state], rng.random())
        if waiting and serving < servers:
            while end[head] <= time:
                head += 1
            leaving, start[head], in_service[serving] = head, time, head
            head, serving = head + 1, serving + 1
        if leaving >= 0:
            waiting -= 1
            in_queue[place[leaving]] = in_queue[waiting]
            place[in_queue[waiting]] = place[leaving]
    return count, blocked
