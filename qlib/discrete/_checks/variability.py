"""Whether the counts, and the service times, vary as much as the model says."""

import math

import numpy as np
from scipy import special

from qlib._checking.limits import FEWEST, SIGNIFICANCE
from qlib._core.checks import FITS, MISFIT, UNTESTED, Finding
from qlib.discrete._data.history import History

_POOLING = 8
# Waits are about proportional to the counts' variance over their mean, plus the services' squared
# sd over mean. These changes in the one and in the sd over mean move them by about a quarter.
_EXTRA_VARIANCE, _LEAST_VARIANCE, _SERVICE_GAP = 0.5, 0.55, 0.2
# A queue remembers what arrived for about this many services, or arrivals if that is longer.
_MEMORY_IN_SERVICES, _MEMORY_IN_ARRIVALS = 4, 32


def pooled(history: History) -> list[tuple[int, np.ndarray]]:
    """The counts over longer and longer stretches, each with its length in slots.

    A daily cycle hardly shows in short slots.
    """
    slots, counts, levels = history.span, history.counts, []
    while len(counts) >= (FEWEST if slots > history.span else 3) and counts.any():
        levels.append((slots, counts))
        counts = counts[: len(counts) // _POOLING * _POOLING].reshape(-1, _POOLING).sum(axis=1)
        slots *= _POOLING
    return levels


def arrivals(history: History, model: str) -> Finding:
    """Fisher's test of dispersion at each length of stretch; the shortest to fail is reported.

    With n stretches, (n - 1) times the variance over the mean is chi-square if the counts are
    Poisson. For Bernoulli arrivals it is that times 1 - λ.
    """
    name, levels, customers = "arrivals", pooled(history), history.customers
    rate = customers / history.slots
    expected = 1.0 if model == "poisson" else 1 - rate
    if customers < FEWEST or not levels or not expected:
        return Finding(name, "bursts", UNTESTED, "There are too few arrivals or slots.")
    service = history.busy_slots / max(history.completions, 1)
    memory = max(_MEMORY_IN_SERVICES * service, _MEMORY_IN_ARRIVALS / rate)
    for slots, counts in levels:
        observed, freedom = counts.var(ddof=1) / counts.mean(), len(counts) - 1
        above = special.chdtrc(freedom, freedom * observed / expected)
        stretch = "slot" if slots == 1 else f"{slots:,} slots"
        figures = (
            f"the variance of the count per {stretch} is {observed:.2f} times its mean, where the "
            f"model allows about {expected:.2f}."
        )
        # A drifting rate adds variance in proportion to the stretch, and the queue feels only
        # what falls within its memory.
        felt = (observed - expected) * min(1, memory / slots)
        if above < SIGNIFICANCE and felt > _EXTRA_VARIANCE:
            return Finding(
                name,
                "bursts",
                MISFIT,
                f"The arrivals are overdispersed: {figures}",
                "The rate probably changes over time, so real queues will be longer than "
                "predicted and the intervals are too narrow. Fit busy and quiet `hours` apart, or "
                "use the calls report (qlib.planning and qlib.modulated).",
            )
        if 1 - above < SIGNIFICANCE and observed < _LEAST_VARIANCE * expected:
            single = model == "poisson" and history.counts.max() <= history.span == 1
            return Finding(
                name,
                "even_arrivals",
                MISFIT,
                f"The arrivals are more even than random ones, as by appointment: {figures}",
                "Real queues will be shorter than predicted. "
                + ('Try arrivals="bernoulli".' if single else "`replay` uses them as they came."),
            )
    return Finding(name, "bursts", FITS, "The counts vary about as much as the model allows.")


def services(history: History) -> Finding:
    """Compare the services' sd over their mean with the geometric law's, which is √(1 - μ)."""
    name, code, times = "service times", "service_shape", history.service_times
    if len(times) < FEWEST or times.mean() <= 1:
        return Finding(name, code, UNTESTED, "Too few services were timed in several slots.")
    prob = 1 / times.mean()
    observed, expected = float(times.std(ddof=1)) * prob, math.sqrt(1 - prob)
    # By the delta method, log(sd / mean) has variance ((kurtosis - 1) / 4 + cv² - cv skewness) / n,
    # which for the geometric law is (1 + μ² / (4 (1 - μ))) / n.
    error = math.sqrt((1 + prob**2 / (4 * (1 - prob))) / len(times))
    factor = math.exp(-special.ndtri(SIGNIFICANCE) * error)
    figures = f"their standard deviation is {observed:.2f} times their mean, against {expected:.2f}"
    if abs(observed - expected) <= _SERVICE_GAP or 1 / factor <= observed / expected <= factor:
        return Finding(name, code, FITS, f"Service times vary much as geometric ones: {figures}.")
    more, longer = ("more", "longer") if observed > expected else ("less", "shorter")
    return Finding(
        name,
        code,
        MISFIT,
        f"Service times vary {more} than geometric ones: {figures}.",
        f"The load still holds, but real waits will tend to be {longer} than predicted. The stays "
        "report (qlib.station) fits other service laws.",
    )
