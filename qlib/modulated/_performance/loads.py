"""The steady loads that stand for a fit: one for each draw, and each level of a daily profile."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError, positive
from qlib._core.fit import Fit, expect, spread_draws
from qlib._time.clock import Clock
from qlib.modulated._events import cells_of
from qlib.modulated._posterior import parameters_of, profile_of
from qlib.modulated._profile import UNOBSERVED, cell_at
from qlib.modulated._sampler.filter import ABANDONMENT, ARRIVAL

_LEVELS = 8


class Loads(NamedTuple):
    """`rates` (draw, level, 3, states), `generators` by draw, and the levels' shares of time."""

    rates: np.ndarray
    generators: np.ndarray
    time_shares: np.ndarray


def loads(fit: Fit, draws: int, demand: float, at: Any) -> Loads:
    """Cells of the profile whose heights are alike count as one level, at their mean height."""
    picked = spread_draws(expect(fit, "modulated"), draws)
    (rates, generators), heights = parameters_of(picked), profile_of(picked)
    if not (fit.data["kind"] == ABANDONMENT).any():
        rates[:, ABANDONMENT] = 0
    time = _time_by_cell(fit, at, heights.shape[1])
    usual = profile_of(fit.posterior).mean(axis=(0, 1))
    level = np.floor(_LEVELS * usual / usual[time > 0].max() - 1e-9)
    members = (level == np.unique(level[time > 0])[:, None]) * time
    factors = positive("demand", demand) * heights @ members.T / members.sum(axis=1)
    by_level = np.repeat(rates[:, None], len(members), axis=1)
    by_level[:, :, ARRIVAL] *= factors[..., None]
    return Loads(by_level, generators, members.sum(axis=1) / time.sum())


def _time_by_cell(fit: Fit, at: Any, cells: int) -> np.ndarray:
    """The weight of each cell: its observed time, or its share of the moments that `at` names."""
    if at is None:
        return np.bincount(cells_of(fit.data), fit.data["gap"].to_numpy(), cells)
    if "profile" not in fit.posterior:
        raise QlibError("`at` needs a fit with a daily profile. Fit with profile=True.")
    found = cell_at(fit.data["week"].to_numpy(), _moments(at, Clock.from_json(fit.info["clock"])))
    if (found == UNOBSERVED).all():
        raise QlibError(f"The log was never open at {at}, so it has no arrival rate for that time.")
    return np.bincount(found[found != UNOBSERVED], minlength=cells).astype(float)


def _moments(at: Any, clock: Clock) -> pd.DatetimeIndex:
    """One date and time on the log's wall clock, or a time of day on each day of a week."""
    mistake = QlibError(f'at must look like "10:30" or "2025-03-03 10:30", not {at!r}.')
    try:
        moment = pd.NaT if isinstance(at, int | float) else pd.Timestamp(at)
    except (TypeError, ValueError) as error:
        raise mistake from error
    if not isinstance(moment, pd.Timestamp):
        raise mistake
    if moment.tz is not None and clock.origin is not None and clock.origin.tz is not None:
        moment = moment.tz_convert(clock.origin.tz)
    any_day = re.fullmatch(r"\s*\d{1,2}(:\d\d){1,2}\s*", str(at))
    return pd.date_range(moment.tz_localize(None), periods=7 if any_day else 1)
