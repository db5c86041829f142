"""The number of hidden states, by marginal likelihood."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import pandas as pd
import xarray as xr

from qlib._core import limits
from qlib._core.errors import QlibError, one_of, whole
from qlib._core.fit import Estimate, Fit, expect
from qlib._core.notes import Note, warn
from qlib._core.tasks import generators, map_tasks
from qlib._inference.evidence import comparison, fits_of_one_log, holds_fits
from qlib.modulated import _fit
from qlib.modulated._evidence import Posterior, bridge, chib
from qlib.modulated._sampler.filter import NOTHING

_ESTIMATORS = ("auto", "chib", "bridge")
_MOST_STATES_FOR_CHIB = 6
# Past this error a few draws carry Chib's whole average, and the error itself is too small.
_TRUSTED_ERROR = 0.25
# Below this one, bridge sampling has nothing to add.
_SMALL_ERROR = 0.03


def compare(
    log: Any,
    states: Iterable[int] = (1, 2, 3),
    *,
    estimator: str = "auto",
    progress: bool = True,
    executor: Executor | None = None,
    **options: Any,
) -> pd.DataFrame:
    """How well each number of states explains a log.

    Args:
        log: A log, which is fitted once for each of `states` with `options` as for `fit`; or a
            list or dict of fits of one log, to save fitting again. A dict's keys name the rows,
            so its fits may differ in their priors or profiles alone.
        estimator: As for `log_evidence`.

    Returns:
        By number of states: `log_evidence`, its Monte Carlo `error`, and the posterior
        `probability` when the candidates were equally likely beforehand.
    """
    one_of("estimator", estimator, _ESTIMATORS)
    seed = options.get("seed")
    if not holds_fits(log):
        wanted = states if isinstance(states, Iterable) else [states]
        counts = dict.fromkeys(whole("states", count, most=limits.STATES) for count in wanted)
        if not counts:
            raise QlibError("Give at least one number of states to compare.")
        options = {"check": False, **options}  # a rival that loses is expected not to fit
        log = [_fit.fit(log, k, progress=progress, executor=executor, **options) for k in counts]
        seed = None  # each fit's own then serves
    fits = fits_of_one_log(log, "modulated", _states, _events)
    tasks = [(fit, estimator, seed) for fit in fits.values()]
    values = map_tasks(_estimate, tasks, label="evidence", progress=progress, executor=executor)
    by_states = all(name == _states(fit) for name, fit in fits.items())
    return comparison(dict(zip(fits, values, strict=True)), "states" if by_states else "model")


def log_evidence(fit: Fit, *, estimator: str = "auto", seed: int | None = None) -> Estimate:
    """The log marginal likelihood of a fit's model, and its Monte Carlo error.

    "chib" is Chib's estimate, with the path summed out and averaged over the relabellings; it is
    exact for one state. "bridge" is bridge sampling, which costs more passes over the log. "auto"
    takes Chib's unless its error is large or the fit has a profile. Only bridge sampling uses
    `seed`; None derives it from the fit's.
    """
    one_of("estimator", estimator, _ESTIMATORS)
    posterior = Posterior(expect(fit, "modulated"))
    rng = generators(fit.info["seed"] + 1 if seed is None else seed, 1)[0]
    beyond_chib = posterior.states > _MOST_STATES_FOR_CHIB or posterior.cells > 1
    if beyond_chib and estimator == "chib":
        raise QlibError(
            f"Chib's method is too slow past {_MOST_STATES_FOR_CHIB} states, since it sums over "
            'every relabelling, and too noisy with a daily profile. Use estimator="bridge".'
        )
    if beyond_chib or estimator == "bridge":
        return bridge(posterior, rng)
    first = chib(posterior)
    if estimator == "chib" and first.error > _TRUSTED_ERROR:
        message = 'Chib\'s estimate rests on few draws; check it with estimator="bridge".'
        warn(Note(message, "noisy_evidence"))
    few_draws = first.error <= _TRUSTED_ERROR and not posterior.enough_for_bridge
    if estimator == "chib" or first.error <= _SMALL_ERROR or few_draws:
        return first
    second = bridge(posterior, rng)
    understated = 2 if first.error > _TRUSTED_ERROR else 1
    return second if second.error < understated * first.error else first


def _estimate(task: tuple[Fit, str, int | None]) -> Estimate:
    fit, estimator, seed = task
    return log_evidence(fit, estimator=estimator, seed=seed)


def _states(fit: Fit) -> int:
    return fit.posterior.sizes["state"]


def _events(fit: Fit) -> xr.Dataset:
    """What a fit explains, less the empty events that a profile adds."""
    columns = fit.data[["time", "serving", "waiting", "kind"]]
    return columns.isel(event=(columns["kind"] != NOTHING).to_numpy())
