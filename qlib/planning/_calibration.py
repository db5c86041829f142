"""Trials for `qlib.calibration`: eight days of four intervals, drawn from the model's own prior."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qlib._time.calendar import Calendar
from qlib.planning._forecast.cells import Cells
from qlib.planning._forecast.design import (
    SPREADS,
    UNUSUAL_SHARE,
    decay,
    make_design,
    make_terms,
    unusual_variance,
)
from qlib.planning._forecast.future import draw_normal
from qlib.planning._forecast.inference import Field, wander
from qlib.planning._forecast.model import Model, table
from qlib.planning._forecast.regressors import Regressors
from qlib.planning._forecast.sampling import draw_positions
from qlib.planning._forecast.states import Environment, modulate, state_priors

_DAYS = pd.bdate_range("2030-01-07", periods=9)  # the last is forecast
_INTERVALS, _HOURS, _TYPICAL_CALLS, _DRAWS = 4, 0.5, 30.0, 100
_SAMPLING = {"draws": _DRAWS, "chains": 1, "progress": False, "executor": None}
_REGRESSORS = Regressors.of(Calendar(), _DAYS[:-1])
_COLUMNS = _REGRESSORS.columns(_DAYS)
_TERMS = make_terms(np.ones(_INTERVALS), np.ones(_INTERVALS), _HOURS)
_DESIGN = make_design(np.log(_TYPICAL_CALLS), _TERMS, _COLUMNS)
_STATE_NAMES = [
    *(f"{state} spread" for state in ("ordinary", "surge", "lull")),
    *(f"{state} {part}" for state in ("surge", "lull") for part in ("size", "entry", "exit")),
]


def _trial(
    rng: np.random.Generator, copies: int = 1, state_count: int = 3
) -> dict[str, tuple[float, Any]]:
    """With several `copies` the fit takes each count that often, and is too sure of itself."""
    x, numbers = table(_COLUMNS), (_DAYS - _DAYS[0]).days.to_numpy()
    states = state_priors(_HOURS, state_count)
    spreads = np.array([rng.lognormal(np.log(median), sd) for median, sd in SPREADS.values()])
    position = np.r_[np.log(spreads), rng.normal(*states.T)]
    sd = np.sqrt(_DESIGN.variances(spreads))
    effects = rng.normal(0, sd[:, : x.shape[1]])
    terms = x @ effects.T + wander(decay(np.diff(numbers, prepend=0)), sd[:, x.shape[1] :], rng)
    unusual = rng.random(len(x)) < UNUSUAL_SHARE
    terms[:-1, 0] += (unusual * rng.normal(0, np.sqrt(unusual_variance(spreads)), len(x)))[:-1]
    world = Environment.at(position[None, len(SPREADS) :])
    calls = rng.poisson(modulate(np.exp(_DESIGN.log_rate(terms[None, :-1])), world, rng)[0])

    cells = Cells(_DESIGN, copies * calls, np.full(calls.shape, float(copies)))
    field = Field(cells, x[:-1], numbers[:-1], states)
    field.settle()
    groups = field.groups()
    positions = draw_positions(groups, field.priors, field.position, rng, _SAMPLING)[0]
    field.move_to(positions)
    drawn, levels = field.draw_levels(np.exp(positions[:, : len(SPREADS)]), rng)
    model = Model(_REGRESSORS, _DESIGN, field.position, field.belief(_DAYS[:-1]))
    mean, variance = model.carried_to(_DAYS[-1]).outlook(x[-1]).terms
    ahead = draw_normal(mean, np.diag(variance), _DRAWS, rng)

    names = [*SPREADS, *_STATE_NAMES]
    sampled = np.concatenate([group.entries for group in groups])
    return {
        "first level": (terms[0, 0], levels[:, 0]),
        "change of level": (terms[-2, 0] - terms[0, 0], levels[:, -1] - levels[:, 0]),
        "Monday over Tuesday": (effects[0, 1] - effects[0, 2], drawn[:, 1] - drawn[:, 2]),
        "next day's level": (terms[-1, 0], ahead[:, 0]),
        "next day's tilt": (terms[-1, 1], ahead[:, 1]),
        **{names[entry]: (position[entry], positions[:, entry]) for entry in sampled},
    }


TRIALS = {"laplace": _trial, "one_state": partial(_trial, state_count=1)}
WRONG = {"counted_three_times": partial(_trial, copies=3)}
