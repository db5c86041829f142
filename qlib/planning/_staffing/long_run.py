"""Staffing for one steady load, with the hidden states of a `qlib.modulated` fit."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from qlib import modulated
from qlib._core.errors import QlibError, positive, share
from qlib._core.fit import Fit, expect
from qlib._queueing.search import fewest_servers
from qlib._time.clock import Clock
from qlib.planning._staffing.brief import check_allowances
from qlib.planning._staffing.staff import round_up
from qlib.planning._staffing.targets import DEFAULT_TARGET, Limits, Measures, Target

_MEASURES = {"service_level": "service_level", "abandonment": "p_abandon", "mean_wait": "mean_wait"}


def staff_long_run(
    fit: Fit,
    target: Target = DEFAULT_TARGET,
    *,
    probability: float = 0.9,
    shrinkage: float = 0.0,
    max_occupancy: float | None = None,
    draws: int = 200,
) -> xr.Dataset:
    """The fewest agents whose long-run service meets a target, under a `qlib.modulated` fit.

    Unlike `agents_needed`, it allows for switching between hidden states. The options are those of
    `staff`, and the target's times may also be numbers in the fit's unit.

    Returns:
        `needed` on the phones, and `scheduled` after shrinkage. For that many `agents` and up to
        two either side, the `chance` of meeting the target, and by (agents, draw) the
        `service_level`, `abandonment` and `mean_wait`, the last in the fit's unit.
    """
    clock = Clock.from_json(expect(fit, "modulated").info["clock"])
    if isinstance(target, Target) and target.service_level is None and clock.origin is None:
        # The default answer time has a unit, and this target has no use for it.
        target = replace(target, within=0.0) if isinstance(target.within, str) else target
    limits = Limits.of(
        target, lambda name, time, zero=False: positive(name, clock.duration(name, time), zero=zero)
    )
    share("probability", probability)
    check_allowances(shrinkage, max_occupancy)

    @functools.cache
    def predicted(agents: int) -> xr.Dataset:
        return modulated.predict(fit, agents, within=limits.within, draws=draws)

    def service(agents: int) -> Measures:
        return Measures(*(predicted(agents)[name].to_numpy() for name in _MEASURES.values()))

    def chance(agents: int) -> float:
        return float(limits.met(service(agents)).mean())

    loads = (fit["arrival_rate"] / fit["service_rate"]).median(["chain", "draw"])
    peak = float(loads.max())
    only_hang_ups = not limits.service_level and limits.mean_wait == np.inf
    if only_hang_ups and not service(math.ceil(peak)).abandonment.any():
        raise QlibError(
            "Nobody hangs up in this log, so hang-ups alone cannot set the staffing. Aim at the "
            "service level or the wait."
        )
    fewest = fewest_servers(
        np.array([peak]), lambda agents: np.array([chance(agents.item()) >= probability])
    ).item()

    load = float((predicted(fewest)["state_share"].mean("draw") * loads).sum())
    need = np.array(max(fewest, load / (max_occupancy or np.inf)))
    needed = int(round_up(need))
    near = range(max(1, needed - 2), needed + 3)
    variables: dict[str, Any] = {
        "needed": needed,
        "scheduled": round_up(need / (1 - shrinkage)),
        "chance": ("agents", [chance(agents) for agents in near]),
    }
    for name in _MEASURES:
        variables[name] = ("agents", "draw"), [getattr(service(agents), name) for agents in near]
    return xr.Dataset(variables, {"agents": list(near)})
