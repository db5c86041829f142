"""Whether another service family explains the gaps better, and gives another answer.

A wrong family can match the gaps' histogram by trading service for idle time, which leaves little
for a predictive check to see. The likelihood does see it. The rival is not fitted in full: a few
rounds of search find its highest likelihood, which is compared with the fit's own.
"""

import numpy as np

from qlib._core.checks import ALLOWED_FOR, FITS, MISFIT, UNTESTED, Finding
from qlib._core.fit import Fit
from qlib._core.words import number
from qlib._queueing.laws import CODES, log_power_mean
from qlib.mg1._exact.posterior import Posterior, log_shapes
from qlib.mg1._gaps import Record
from qlib.mg1._hidden import points_of
from qlib.mg1._prior import resolve

_NAME, _CODE = "service family", "service_shape"
_FEWEST_GAPS = 30
_TRIED, _KEPT = 32, 8
# The search goes on, within these numbers of rounds, while a round gains this much.
_FEWEST_ROUNDS, _MOST_ROUNDS, _PROGRESS = 3, 12, 0.3
# If the fit's family is right, the log likelihood ratio is about normal, with a variance of twice
# its negative mean. It then exceeds this in at most about 1 record in 80, whatever the mean.
_DECISIVE = 2.5
# A rival with one more parameter than the exponential gains something by that alone.
_EXTRA_PARAMETER = 2.5
_HARMLESS_SHIFT = 0.04


def against_a_rival(fit: Fit, record: Record, rng: np.random.Generator) -> Finding:
    """A misfit if the rival's likelihood is decisively higher, and its mean service differs."""
    service = fit.info["service"]
    if service == "auto":
        text = "The service families were weighed by their evidence."
        return Finding(_NAME, _CODE, ALLOWED_FOR, text, "The answer carries the doubt among them.")
    if len(record.gaps) < _FEWEST_GAPS:
        return Finding(_NAME, _CODE, UNTESTED, "There are too few gaps to tell families apart.")
    rival = "gamma" if service == "lognormal" else "lognormal"
    points = points_of(fit, _TRIED)[1]
    highest, mean = _search(_likelihood(fit, record, rival), _matched(points, service, rival), rng)
    if "log_likelihood" in fit.sample_stats:
        gain = highest - float(fit.sample_stats["log_likelihood"].max())
    else:
        gain = highest - _likelihood(fit, record, service).log_likelihood(points).max()
    if not gain > _DECISIVE + _EXTRA_PARAMETER * (service == "exponential"):
        text = f"A {rival} law explains the gaps no better, beyond chance, than the {service} law."
        return Finding(_NAME, _CODE, FITS, text)
    ours = float(np.median(fit["service_mean"]))
    text = (
        f"A {rival} law explains the gaps better than the {service} law, by {gain:,.1f} in log "
        f"likelihood, and puts the mean service at about {number(mean)} {record.clock.word}s, "
        f"against {number(ours)}."
    )
    if abs(mean / ours - 1) < _HARMLESS_SHIFT:
        return Finding(_NAME, _CODE, FITS, text)
    meaning = (
        f"Service is not {service}, and the fit probably "
        f'{"understates" if mean > ours else "overstates"} its mean. Use service="auto".'
    )
    return Finding(_NAME, _CODE, MISFIT, text, meaning)


def _likelihood(fit: Fit, record: Record, service: str) -> Posterior:
    """The family's posterior under the default prior, which only keeps the search within reason."""
    posterior = Posterior(record, service, resolve(None, service, record.gaps.mean())[0])
    posterior.cuts = posterior.cuts._replace(depth=fit.info["cuts"][0])
    return posterior


def _matched(points: np.ndarray, service: str, rival: str) -> np.ndarray:
    """The fit's draws, with each law replaced by the rival's of the same mean and sd."""
    first, second = points.T[1:3]
    mean, square = (log_power_mean(CODES[service], first, second, power) for power in (1, 2))
    variation = np.sqrt(np.expm1(square - 2 * mean).clip(0.01**2, 5.0**2))
    shape, matched = np.exp(log_shapes(CODES[rival], variation)), points.copy()
    matched[:, 1], matched[:, 2] = shape, np.exp(mean - log_power_mean(CODES[rival], shape, 1.0, 1))
    return matched


def _search(rival: Posterior, points: np.ndarray, rng: np.random.Generator) -> tuple[float, float]:
    """The highest log likelihood found, and the mean service at the best few positions.

    Each round draws positions about the best few so far, as in the cross-entropy method. They lie
    ahead of those few in the direction in which the last round moved, so that a distant peak is
    soon reached.
    """
    positions = rival.pack(points).clip(-30, 30)
    centre, size = positions.mean(axis=0), positions.shape[1]
    # The rival's peak may lie well outside the fit's own posterior, above all in the law's shape.
    spread = np.cov(positions.T, bias=True) + np.diag([0.0, 0.03, 0.15, 0.0][:size]) ** 2
    best, heights = np.empty((0, size)), np.empty(0)
    for done in range(1, _MOST_ROUNDS + 1):
        before = heights.mean() if len(heights) else -np.inf
        tried = rng.multivariate_normal(centre, spread, _TRIED, method="eigh", check_valid="ignore")
        with np.errstate(all="ignore"):
            values = np.nan_to_num(rival(tried) - rival.unpack(tried)[1], nan=-1e300, neginf=-1e300)
        best, heights = np.vstack([best, tried]), np.r_[heights, values]
        kept = np.argsort(-heights)[:_KEPT]
        best, heights = best[kept], heights[kept]
        if done >= _FEWEST_ROUNDS and not heights.mean() > before + _PROGRESS:
            break
        step = best.mean(axis=0) - centre
        centre, spread = centre + 1.3 * step, 1.5 * np.cov(best.T) + np.outer(step, step) / 2
    _, shape, scale = rival.unpack(best)[0].T[:3]
    return float(heights[0]), float(np.exp(log_power_mean(rival.family, shape, scale, 1)).mean())
