"""What to tell the user before a fit is refused, and after one that needs care."""

import numpy as np
from scipy import special

from qlib._core.errors import QlibError
from qlib._core.fit import Fit
from qlib._core.notes import Note
from qlib._core.words import interval, number
from qlib.mg1._exact.forward import MOST_JOINING
from qlib.mg1._gaps import Record
from qlib.mg1._hidden import chance_never_idle, record_of
from qlib.mg1._prior import Marginal

# An exponential service time has a coefficient of variation of 1.
_NEARLY_EXPONENTIAL = 0.85
# Gaps under a tenth of the mean gap are about 5% of those from two busy servers, whatever their
# service law, and nearly 10% of those from many.
_CLOSE, _CLOSE_SHARE, _FEWEST_CLOSE = 0.1, 0.025, 3
_OUTSIDE = "The data lie outside the prior's support"
_CURE = "Widen the prior, check that it is in the gaps' unit of time, or leave it out."


def refuse_impossible(record: Record, priors: dict[str, Marginal]) -> None:
    """Raise if no value that the prior allows could plausibly have given these gaps."""
    gaps, rate = record.gaps, priors["arrival_rate"]
    if gaps.max() > MOST_JOINING / 3 * gaps.mean():
        raise QlibError(
            f"Gap {gaps.argmax() + 1:,} is {gaps.max() / gaps.mean():,.0f} times the mean gap, "
            "which looks like a closure. Split the record there into separate periods."
        )
    if "service_min" in priors and priors["service_min"].low >= gaps.min():
        raise QlibError(
            f"{_OUTSIDE}: the shortest gap is {gaps.min():.4g}, but the prior says that every "
            f"service takes at least {priors['service_min'].low:.4g}. {_CURE}"
        )
    if "service_min" in priors:
        # Gaps that all begin idle are exponential beyond the service, so some must be short.
        longest = priors["service_min"].high + priors["service_range"].high
        least, mean = gaps.min() - longest, gaps.mean() - longest
        if least > 0 and max(0.0, 1 - least / mean) ** (len(gaps) - 1) < 1e-9:
            raise QlibError(
                f"{_OUTSIDE}: no gap is shorter than {gaps.min():.4g}, but the prior allows a "
                f"service of at most {longest:.4g}. {_CURE}"
            )
    # Everyone who left must have arrived, unless they were there at the start.
    needed = sum(max(0, len(part) - len(record.initial) + 1) for part in record.periods)
    if needed and special.gammainc(needed, rate.high * gaps.sum()) < 1e-9:
        raise QlibError(
            f"{_OUTSIDE}: customers leave at a rate of {1 / gaps.mean():.4g}, but the prior "
            f"allows an arrival_rate of at most {rate.high:.4g}. {_CURE}"
        )


def warnings_for(fit: Fit, priors: dict[str, Marginal]) -> list[Note]:
    """Signs that the input was not what the user meant."""
    found, gaps = [], fit.data["gap"].to_numpy()
    if len(gaps) >= 12 and (np.diff(gaps) >= 0).all():
        text = (
            "The gaps only ever increase, so they look like departure times or a sorted list. Give "
            "the differences between departure times, in their own order, or give the log itself."
        )
        found.append(Note(text, "sorted_gaps"))
    for name, prior in priors.items():
        if name == "service_range":
            draws = (fit["service_max"] - fit["service_min"]).to_numpy()
        else:
            draws = fit[name].to_numpy()
        for bound in {prior.low, prior.high} - {0.0, np.inf}:
            distance, span = abs(draws - bound), min(prior.high - prior.low, bound)
            if np.mean(distance < span / 10) > 0.5 and distance.mean() < 1.5 * draws.std():
                text = (
                    f"The data may lie outside the prior's support: the posterior of {name} is "
                    f"pressed against the prior's bound of {bound:.4g}. {_CURE}"
                )
                found.append(Note(text, "prior_conflict"))
    # About how many gaps should have been shorter than the shortest that was seen.
    missing = len(gaps) * (fit["arrival_rate"] * (gaps.min() - fit["service_mean"])).mean()
    if missing > 10 and not all(prior.log_sd for prior in priors.values()):
        text = (
            f"The data may lie outside the prior's support: no gap is shorter than "
            f"{gaps.min():.4g}, which calls for longer services than it allows. {_CURE}"
        )
        found.append(Note(text, "prior_conflict"))
    if fit["arrival_rate"].max() * gaps.max() > 0.9 * MOST_JOINING:
        text = (
            f"Arrival rates above {MOST_JOINING / gaps.max():.3g} cannot be computed and were left "
            "out, though the prior allows them. The upper end of the interval means little."
        )
        found.append(Note(text, "rate_limit"))
    return found


def _several_servers(record: Record) -> list[Note]:
    """Say if departures follow one another as closely as those of several servers would.

    This is no misfit, since the gaps cannot settle it: one server with exponential service gives
    Poisson departures, and so do any number of them (Burke, 1956).
    """
    gaps, word = record.gaps, record.clock.word
    close = int(np.sum(gaps < _CLOSE * gaps.mean()))
    if record.visits is not None or close < max(_FEWEST_CLOSE, _CLOSE_SHARE * len(gaps)):
        return []
    text = (
        f"{close:,} of the {len(gaps):,} departures came within {number(_CLOSE * gaps.mean())} "
        f"{word}s of the one before. One server does that only if some services are that quick, "
        "but several servers do it however long a service takes. The departures cannot show which "
        "it is. With several, the service time is understated, perhaps many times over, and the "
        "load and waits are not this queue's. If arrival times can be had, use qlib.station."
    )
    return [Note(text, "maybe_several_servers")]


def notes_for(fit: Fit, rng: np.random.Generator) -> list[Note]:
    """What these data cannot identify."""
    found, load = _several_servers(record_of(fit)), fit["load"].to_numpy()
    chance = chance_never_idle(fit, rng) if load.max() > 1 and np.mean(load > 0.9) > 0.02 else 0.0
    if chance >= 0.1:
        least = np.quantile(fit["arrival_rate"], 0.05)
        verdict = "was probably never" if chance > 0.5 else "may never have been"
        text = (
            f"The server {verdict} idle once it had started (chance about {chance:.0%}). A server "
            "that never rests leaves the same trace however long its queue, so the arrival rate is "
            f"only bounded below: it is at least {least:.3g} with 95% probability. Its mean and "
            "its upper limit come from the prior."
        )
        found.append(Note(text, "unidentified"))
    elif np.mean(load > 1.2) > 0.5:
        text = (
            "The server was overloaded and hardly ever idle, so the arrival rate is well bounded "
            "only below. Its upper limit rests on very few gaps and on the prior."
        )
        found.append(Note(text, "unidentified"))
    if "opening_queue" in fit.posterior:
        opening, period = (
            fit["opening_queue"],
            fit.data.sizes["customer"] / fit.data.sizes["periods"],
        )
        if np.quantile(opening, 0.75) > period / 4:
            text = (
                "The periods may open with much of their work already waiting, as when customers "
                f"come by appointment: a queue of {interval(opening)}, in periods of about "
                f"{period:.0f} customers. The service time allows for that. The arrival rate, the "
                "load and the long run count only those who come later, and the gaps say little "
                "about them or about waits."
            )
            found.append(Note(text, "opening_queue"))
    if fit.info["service"] == "exponential":
        text = (
            "With exponential service, departures form a Poisson stream at the slower of the "
            "arrival and service rates. The gaps measure that rate, but say little of which it is "
            "or of the other: the load, and so any wait, comes mostly from the prior."
        )
        found.append(Note(text, "unidentified"))
    elif np.ptp(np.log(np.quantile(fit["service_mean"], [0.05, 0.95]))) > np.log(4) or (
        "service_cv" in fit.posterior and np.median(fit["service_cv"]) > _NEARLY_EXPONENTIAL
    ):
        text = (
            "These gaps are about as irregular as a Poisson stream, so they say little about the "
            "service time: its mean, the load and any wait depend on the prior."
        )
        found.append(Note(text, "unidentified"))
    return found
