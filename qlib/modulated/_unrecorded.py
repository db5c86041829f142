"""Calls whose outcome is known but whose end is not: what can still be learnt from them."""

import numpy as np
from scipy import optimize

from qlib._core.notes import Note
from qlib._time import rounding
from qlib.modulated._calls import Calls
from qlib.modulated._sampler.filter import ABANDONMENT, NOTHING, SERVICE


def with_unrecorded_ends(
    calls: Calls, kind: np.ndarray, servers: int | None, notes: list[Note]
) -> tuple[Calls, np.ndarray]:
    """The calls and the kinds of their endings, with an end for each served or abandoned one.

    A service of unknown length says nothing of the service rate, so it is dropped from view at its
    answer. A hang-up cannot be dropped so, or callers would look more patient than they are: it
    gets a wait from the law that it must have followed.
    """
    missing = np.isnan(calls.end)
    served, abandoned = missing & (kind == SERVICE), missing & (kind == ABANDONMENT)
    end = calls.end.copy()
    if abandoned.any():
        end[abandoned] = calls.arrival[abandoned] + _waits(calls, kind, servers, abandoned)
        text = (
            f"{abandoned.sum():,} of {np.sum(kind == ABANDONMENT):,} hang-ups came after an "
            "unknown wait. Each was given a wait that ends before an agent came free, so "
            "patience is less certain than its interval says."
        )
        notes.append(Note(text, "unknown_waits"))
    if served.any():
        end[served] = calls.latest[served]
        text = (
            f"{served.sum():,} answered calls have no end. They count as arrivals and as answers, "
            "and the handling time is learnt from the others."
        )
        if servers is not None:
            text += " The agents whom they held look free, so some waiting is taken for service."
        notes.append(Note(text, "unknown_services", "info" if servers is None else "caution"))
    return calls._replace(end=end), np.where(served, np.int8(NOTHING), kind)


def _waits(calls: Calls, kind: np.ndarray, servers: int | None, unknown: np.ndarray) -> np.ndarray:
    """Exponential patience of rate θ, given that it ran out within the `offered` wait.

    θ is the most likely rate for the whole log. Each timed hang-up adds log θ to the log
    likelihood, each untimed one log(1 - exp(-θ offered)), and each known wait -θ times its length.
    """
    timed = (kind == SERVICE) & ~np.isnan(calls.end)
    start = calls.start if servers is None else _starts_in_turn(calls, timed, servers)
    offered = _offered(calls.arrival[unknown], calls._replace(start=start), timed)
    waiting = np.nansum((np.fmin(start, calls.end) - calls.arrival)[~unknown])
    others, longer = np.sum((kind == ABANDONMENT) & ~unknown), offered[offered > 0]
    if not (waiting > 0 and len(longer)):
        return offered * rounding.scattered(len(offered))

    def surplus(rate: float) -> float:
        """θ times the slope of the log likelihood, which falls through zero at its peak."""
        spans = np.minimum(rate * longer, 700)
        untimed = np.sum(spans / np.expm1(spans)) + len(offered) - len(longer)
        return float(others + untimed - rate * waiting)

    most = 2 * (others + len(offered)) / waiting
    rate = optimize.brentq(surplus, 1e-12 * most, most, xtol=1e-12 * most)
    return -np.log1p(rounding.scattered(len(offered)) * np.expm1(-rate * offered)) / rate


def _starts_in_turn(calls: Calls, timed: np.ndarray, servers: int) -> np.ndarray:
    """With c agents, the k-th caller served starts on arrival or at the (k - c)-th end."""
    rows = np.flatnonzero(timed)[np.argsort(calls.arrival[timed], kind="stable")]
    freed = np.r_[np.full(servers, -np.inf), np.sort(calls.end[rows])][: len(rows)]
    start = np.full(len(timed), np.nan)
    start[rows] = np.minimum(np.maximum(calls.arrival[rows], freed), calls.end[rows])
    return start


def _offered(arrival: np.ndarray, calls: Calls, timed: np.ndarray) -> np.ndarray:
    """How long callers who came at these times would have waited for an answer.

    That is until the first service ends after all who were ahead have been answered, or until
    someone behind is answered. It is zero if no agent was at work, as when a centre is closed.
    """
    answered = np.flatnonzero(~np.isnan(calls.start))
    answered = answered[np.argsort(calls.arrival[answered], kind="stable")]
    starts, ahead = calls.start[answered], np.searchsorted(calls.arrival[answered], arrival)
    at_the_front = np.maximum(arrival, np.r_[-np.inf, np.maximum.accumulate(starts)][ahead])
    ends = np.sort(calls.end[timed])
    ended = np.searchsorted(ends, at_the_front, "right")
    begun = np.searchsorted(np.sort(calls.start[timed]), at_the_front, "right")
    freed = np.where(begun > ended, np.r_[ends, np.inf][ended], at_the_front)
    return np.minimum(freed, np.r_[starts, np.inf][ahead]) - arrival
