"""What a fit says of the customers in its log, and of others like them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from qlib._core import limits
from qlib._core.errors import QlibError, positive
from qlib._core.fit import Fit, expect, spread_draws
from qlib._core.tasks import resolve_seed
from qlib._queueing.laws import Law, draw
from qlib._time.clock import Clock
from qlib._time.windows import observation_windows
from qlib.station._laws import FAMILIES, law_of
from qlib.station._simulate import starts
from qlib.station._visits import Visits, server_count, visits_of

# By default, a long log gets fewer draws, so as to have about this many customers in all.
_CUSTOMERS, _FEWEST_DRAWS = 2_000_000, 40


class Station(NamedTuple):
    """One posterior draw."""

    servers: float
    family: str
    mean: float
    cv: float
    jump_share: float

    @property
    def law(self) -> Law:
        """The law of its service times."""
        return law_of(self.family, self.mean, self.cv)


def stations(fit: Fit, draws: int | None) -> list[Station]:
    """Up to `draws` evenly spaced posterior draws."""
    joined = expect(fit, "station").posterior.assign(family=fit.sample_stats["family"])
    picked = spread_draws(replace(fit, posterior=joined), draws)
    names = ("servers", "family", "service_mean", "service_cv", "jump_share")
    rows = zip(*(picked[name].to_numpy().tolist() for name in names), strict=True)
    return [Station(servers, FAMILIES[family], *rest) for servers, family, *rest in rows]


def affordable(fit: Fit, most: int) -> int:
    """A number of draws, up to `most`, that is quick to work through for a log of this length."""
    customers = expect(fit, "station").data.sizes["customer"]
    return min(most, max(_FEWEST_DRAWS, _CUSTOMERS // customers))


def reconstruct(fit: Fit, *, draws: int | None = None, seed: int | None = None) -> xr.Dataset:
    """Each customer's start, wait and service, in each of some posterior draws.

    Times are numbers in the fit's unit. For a log with dates they count from its first midnight,
    and the coordinate `clock_arrival` gives the arrivals as dates.

    Args:
        draws: How many; by default 200, or fewer for a log of over 10,000 customers.

    Returns:
        With dims (draw, customer): `start`, which is the log's own where it has one, `wait` and
        `service`. A service that has no recorded end is NaN, and so are the start and wait of a
        customer who was still waiting. With dim draw: `servers`. Customers are in the log's
        order, without any who gave up, and `customer` is their position in it.
    """
    visits, rng = visits_of(fit), np.random.default_rng(resolve_seed(seed))
    drawn = stations(fit, affordable(fit, 200) if draws is None else draws)
    if len(drawn) * len(visits.row) > limits.SLOTS:
        raise QlibError(
            f"{len(drawn):,} draws of {len(visits.row):,} customers pass qlib's limit of "
            f"{limits.SLOTS:,} in all. Use fewer draws."
        )
    start, both = hidden_starts(visits, drawn, rng), ("draw", "customer")
    clock = Clock.from_json(fit.info["clock"])
    variables = {
        "start": (both, start),
        "wait": (both, start - visits.arrival),
        "service": (both, np.where(visits.finished, visits.end - start, np.nan)),
        "servers": ("draw", [station.servers for station in drawn]),
    }
    coords = {"customer": visits.row, "arrival": ("customer", visits.arrival)}
    if clock.origin is not None:
        coords["clock_arrival"] = ("customer", clock.times(visits.arrival))
    return xr.Dataset(variables, coords, {"unit": clock.word}).sortby("customer")


def hidden_starts(visits: Visits, drawn: list[Station], rng: np.random.Generator) -> np.ndarray:
    """Starts (draw, customer): the recorded one, or else the turn, or the arrival for a jump."""
    start = np.tile(visits.start, (len(drawn), 1))
    hidden = np.isnan(visits.start)
    arrival, end, finished = visits.arrival[hidden], visits.end[hidden], visits.finished[hidden]
    bins = visits.bins
    at_once = bins.columns(end - arrival, finished)
    teams = np.minimum([station.servers for station in drawn], visits.peak)
    for servers in np.unique(teams):
        turn = np.maximum(visits.turns(servers)[hidden], arrival)
        in_turn = bins.columns(end - turn, finished)
        # Someone who was still there, and whose turn had not come, has no start.
        turn[visits.unfinished[hidden] & (turn >= end) & (turn > arrival)] = np.nan
        for index in np.flatnonzero(teams == servers):
            _, family, mean, cv, share = drawn[index]
            chances = bins.chances(family, np.array([mean]), np.array([cv]))[0]
            jumped, kept = share * chances[at_once], (1 - share) * chances[in_turn]
            jumps = rng.random(len(turn)) * (jumped + kept) < jumped
            start[index, hidden] = np.where(jumps, arrival, turn)
    return start


def replayed(
    station: Station, arrival: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The waits and services of new customers who arrive at these times."""
    service = draw(station.law, rng, len(arrival))
    return starts(arrival, service, station.servers, station.jump_share, rng) - arrival, service


def predict(
    fit: Fit,
    *,
    demand: float = 1.0,
    servers: int | str | None = None,
    draws: int | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """The log's own arrivals served again, with new service times, in each posterior draw.

    Its bursts and busy hours are thereby kept. Each draw is one more record of the same length,
    so the spread includes the luck of that record as well as doubt about the station.

    Args:
        demand: A factor on the arrival rate: the same pattern of arrivals, that much faster.
        servers: A number or "infinite", to ask what if; by default those of each draw.
        draws: How many; by default 1,000, or fewer for a log of over 2,000 customers.

    Returns:
        With dim draw: `mean_wait`; `wait_90`, which 9 waits in 10 do not exceed; `p_wait`, the
        share who wait; `mean_stay`; `load`, the work that arrives as a share of what the servers
        can do; `utilisation`; and `stable`. Where that is false, waits grow with the record.
    """
    visits, rng = visits_of(fit), np.random.default_rng(resolve_seed(seed))
    demand, team = positive("demand", demand), server_count(servers)
    clock = Clock.from_json(fit.info["clock"])
    opens, closes = observation_windows(visits.arrival, visits.end, clock).bounds.T
    lasts = visits.arrival[np.searchsorted(visits.arrival, closes, "right") - 1]
    rate = demand * len(visits.arrival) / (np.sum(lasts - opens) or np.sum(closes - opens))
    rows = []
    for station in stations(fit, affordable(fit, 1000) if draws is None else draws):
        station = station._replace(servers=team or station.servers)
        wait, service = replayed(station, visits.arrival / demand, rng)
        load = rate * station.mean / station.servers
        stay = np.mean(wait + service)
        rows.append((wait.mean(), np.quantile(wait, 0.9), np.mean(wait > 0), stay, load))
    names = ("mean_wait", "wait_90", "p_wait", "mean_stay", "load")
    columns = dict(zip(names, np.array(rows).T, strict=True))
    columns |= {"utilisation": np.minimum(columns["load"], 1), "stable": columns["load"] < 1}
    variables = {name: ("draw", values) for name, values in columns.items()}
    return xr.Dataset(variables, attrs={"unit": clock.word})
