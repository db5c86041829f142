"""Trials for `qlib.calibration`: short logs drawn from a fixed prior, with their starts hidden."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from qlib._queueing.laws import draw
from qlib.priors import Beta, Gamma
from qlib.station._fit import unknowns
from qlib.station._laws import AUTO, law_of
from qlib.station._posterior import Posterior
from qlib.station._prior import MOST_JUMPS, Laws, draw_at_least
from qlib.station._simulate import starts
from qlib.station._visits import Visits

_LAWS = Laws(Gamma(8, 5), Gamma(8, 12), Beta(2, 18))
_CUSTOMERS, _DRAWS, _THIN, _TICK = 24, 50, 4, 0.1


def _trial(rng: np.random.Generator, servers: float | None = None) -> dict[str, Any]:
    """Stamps are rounded, some customers jump, and the log closes soon after the last arrives."""
    allowed = special.betainc(*_LAWS.jump_share, MOST_JUMPS)
    truth = {
        "servers": draw_at_least(np.ones(1, int), rng)[0],
        "service_mean": rng.gamma(_LAWS.service_mean.shape, 1 / _LAWS.service_mean.rate),
        "service_cv": rng.gamma(_LAWS.service_cv.shape, 1 / _LAWS.service_cv.rate),
        "jump_share": special.betaincinv(*_LAWS.jump_share, allowed * rng.random()),
    }
    law = law_of(rng.choice(AUTO), truth["service_mean"], truth["service_cv"])
    arrival, service = np.cumsum(rng.exponential(size=_CUSTOMERS)), draw(law, rng, _CUSTOMERS)
    end = starts(arrival, service, truth["servers"], truth["jump_share"], rng) + service
    closes = arrival[-1] + 1.0
    finished, hidden = end <= closes, np.full(_CUSTOMERS, np.nan)
    arrival, end = (_TICK * np.floor(times / _TICK) for times in (arrival, end.clip(max=closes)))
    row = np.lexsort((end, arrival))  # the true order within a tie is lost
    visits = Visits(arrival, hidden, end[row], finished[row], ~finished[row], row, _TICK)
    posterior = Posterior(visits, servers, AUTO, _LAWS)
    chain = posterior.chain(rng, population=100, block=_DRAWS, thin=_THIN)
    chain.warm_up()
    draws = unknowns(posterior, chain.advance(_DRAWS)["position"], rng)[0]
    return {
        name: (float(truth[name]), draws[name])
        for name in truth
        if name != "servers" or not servers
    }


TRIALS = {"stays": _trial}
WRONG = {"waits_as_service": partial(_trial, servers=np.inf)}
