"""Finding the few tasks that break a queue's order, so that they need not refuse the whole log.

At each point that no path can pass, the tasks inside are taken out of the queues in turn, and the
one whose removal lets a path get furthest stays out. A task that passed others is then served as if
it were alone. One that others passed was held up by something outside the model, so the length of
its stay says nothing about the rates, and it counts only as an arrival.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qlib._core.errors import share
from qlib._core.notes import Note
from qlib.network._data.records import ALONE, LEFT_OUT, QUEUED, Records
from qlib.network._data.timeline import ImpossibleLog, make_timeline
from qlib.network._description.spelling import listing
from qlib.network._fitting.engines import Auxiliary, Exact
from qlib.network._fitting.model import Model

_MOST_SUSPECTS = 5
_HARMLESS_SHARE = 0.05
_FIRST_FEW = 10
"""Beyond so many, overtakers at twice the allowed rate end the search without waiting for more."""

Engines = tuple[Exact, Auxiliary | None]


def allowing_overtakers(
    model: Model, divide: Callable[[Model], Engines], allowed: float, max_states: int
) -> Engines:
    """`divide(model)`, with up to the `allowed` share of the tasks taken out of the queues."""
    allowed = share("overtaking", allowed, ends=True)
    original = model.records.treatment
    while True:
        try:
            return divide(model)
        except ImpossibleLog:
            if not allowed:
                raise
            treatment = _excused(model, original, allowed, max_states)
            if np.array_equal(treatment, model.records.treatment):
                raise
        model = Model.of(model.layout, model.records.treated(treatment))


def overtaking_notes(before: Records, after: Records) -> list[Note]:
    """Name the tasks that were taken out of the queues, and say what became of them."""
    excused = np.flatnonzero(before.treatment != after.treatment).tolist()
    if not excused:
        return []
    text = "The network cannot produce the order in which some tasks moved."
    for treatment, deed, fate in (
        (ALONE, "Overtook others", "served at once, outside the queues"),
        (LEFT_OUT, "Passed over", "counted as an arrival only"),
    ):
        if names := [after.name(task) for task in excused if after.treatment[task] == treatment]:
            text += f" {deed}, and so {fate}: {listing(names, 10)}."
    if len(excused) <= math.ceil(_HARMLESS_SHARE * len(after.treatment)):
        return [Note(f"{text} Check those rows.", "overtaking")]
    text += (
        f" That is {len(excused) / len(after.treatment):.0%} of the tasks, so others' waits for "
        'them are taken as service, which comes out too long. Add servers, or use "ps".'
    )
    return [Note(text, "overtaking", "misfit")]


def _excused(model: Model, original: np.ndarray, allowed: float, max_states: int) -> np.ndarray:
    """A treatment under which each piece has a path."""
    line, treatment = model.line, model.records.treatment.copy()
    pieces = np.arange(len(line.pieces))
    while refusal := _obstacle(model, pieces, max_states):
        piece = np.searchsorted(line.pieces[:, 1], refusal.step, side="right")
        first, last = line.pieces[piece]
        tasks, pieces = np.unique(line.record[first:last]), pieces[pieces > piece]
        # The stamps of a few tasks may be too few to show the spacing of ties.
        records = replace(model.records.only(tasks), resolution=line.spacing)
        if own_fault := _trial(model, records, np.full(len(tasks), ALONE), max_states)[1]:
            raise own_fault from None
        seen = len(np.unique(line.record[:last]))
        most = min(math.ceil(allowed * len(original)), _FIRST_FEW + 2 * allowed * seen)
        obstacle = _trial(model, records, treatment[tasks], max_states)[1]
        while obstacle:
            if np.sum(treatment != original) >= most:
                raise _too_many(obstacle, allowed) from None
            treatment[tasks], obstacle = _best(
                model, records, treatment[tasks], obstacle.involved, max_states
            )
    return treatment


def _best(
    model: Model, records: Records, treatment: np.ndarray, involved: np.ndarray, max_states: int
) -> tuple[np.ndarray, ImpossibleLog | None]:
    """The treatment with one more task excused that gets furthest, and what stops it then."""
    queued = treatment == QUEUED
    arrival, end = records["arrival"], np.nan_to_num(records["end"], nan=np.inf)
    earlier = queued & (arrival < arrival[involved, None]) & (end > end[involved, None])
    later = queued & (arrival > arrival[involved, None]) & (end < end[involved, None])
    passes, is_passed = earlier.sum(axis=1), later.sum(axis=1)
    # Of two tasks that swapped places, the one that got ahead is tried first.
    likeliest = np.lexsort((-passes, -abs(passes - is_passed)))[:_MOST_SUSPECTS]
    furthest = -np.inf
    best: tuple[np.ndarray, ImpossibleLog | None] = treatment, None
    for suspect in likeliest:
        tried = treatment.copy()
        tried[involved[suspect]] = ALONE if passes[suspect] >= is_passed[suspect] else LEFT_OUT
        reached, obstacle = _trial(model, records, tried, max_states)
        if obstacle is None:
            return tried, None
        if reached > furthest:
            furthest, best = reached, (tried, obstacle)
    return best


def _trial(
    model: Model, records: Records, treatment: np.ndarray, max_states: int
) -> tuple[float, ImpossibleLog | None]:
    """The time that a path through some of the model's records reaches, and what stops it."""
    line = make_timeline(records.treated(treatment), model.layout)
    part = Model(model.layout, records, line, model.rules)
    obstacle = _obstacle(part, np.arange(len(line.pieces)), max_states)
    return (line.stamp[obstacle.step] if obstacle else np.inf), obstacle


def _obstacle(model: Model, pieces: np.ndarray, max_states: int) -> ImpossibleLog | None:
    """The first reason found why no path fits these pieces."""
    try:
        too_large = Exact(model, pieces, max_states).left_over
        if len(too_large):
            Auxiliary(model, too_large, None, 2.0, max_states)
    except ImpossibleLog as refusal:
        return refusal
    return None


def _too_many(refusal: ImpossibleLog, allowed: float) -> ImpossibleLog:
    return ImpossibleLog(
        f"{refusal} Too many tasks break the order to allow for them one by one "
        f"(overtaking={allowed:g}). Add servers, or a discipline that lets tasks pass: "
        '"ps" or "infinite".'
    )
