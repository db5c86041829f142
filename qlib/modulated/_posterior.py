"""Between a chain's draws and the labelled variables of a fit, in both directions."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from qlib._core.fit import Fit, labelled, spread_draws
from qlib._inference.chains import Draws
from qlib.modulated._events import cells_of, events_of
from qlib.modulated._prior import RATES
from qlib.modulated._profile import Cells
from qlib.modulated._sampler.filter import Events


def posterior(draws: Draws, cells: Cells | None, unit: str) -> xr.Dataset:
    """The parameters that a fit reports."""
    values = dict(zip(RATES, [*np.moveaxis(draws["rates"], 2, 0), draws["leave"]], strict=True))
    values["switch_probability"] = draws["moves"]
    dims = dict.fromkeys(RATES, ("state",)) | {"switch_probability": ("state", "next_state")}
    labels, units = _labels(draws), dict.fromkeys(RATES, f"per {unit}")
    if cells is not None:
        values["profile"], dims["profile"] = draws["profile"], ("cell",)
        labels["cell"], units["profile"] = np.array(cells.names), "times the mean"
    return labelled(values, dims, labels, units)


def sample_stats(draws: Draws, cells: Cells | None) -> xr.Dataset:
    """The tally of each draw's path, and its log likelihood with the path summed out."""
    dims = {
        "counts": ("kind", "state"),
        "exposure": ("kind", "state"),
        "switches": ("state", "next_state"),
    }
    names = [*dims, "log_likelihood", *([] if cells is None else ["profile_scale"])]
    labels = _labels(draws) | {"kind": np.array(["arrival", "service", "abandonment"])}
    return labelled({name: draws[name] for name in names}, dims, labels)


def parameters_of(draws: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Rates (..., 3, states) and generators (..., states, states) from a fit's draws."""
    rates = np.stack([draws[name].to_numpy() for name in RATES[:3]], axis=-2)
    moves = np.nan_to_num(draws["switch_probability"].to_numpy()) - np.eye(rates.shape[-1])
    return rates, draws["switch_rate"].to_numpy()[..., None] * moves


def profile_of(draws: xr.Dataset) -> np.ndarray:
    """The profile's heights (..., cells); a fit without a profile has one cell, of height one."""
    if "profile" in draws:
        return draws["profile"].to_numpy()
    return np.ones((*draws["arrival_rate"].shape[:-1], 1))


def spread_parameters(fit: Fit, draws: int) -> Iterator[tuple[Events, np.ndarray, np.ndarray]]:
    """For evenly spaced draws: the events under the draw's profile, its rates and generator."""
    events, cell, picked = events_of(fit.data), cells_of(fit.data), spread_draws(fit, draws)
    for rates, generator, heights in zip(*parameters_of(picked), profile_of(picked), strict=True):
        yield events._replace(demand=heights[cell]), rates, generator


def _labels(draws: Draws) -> dict[str, np.ndarray]:
    return dict.fromkeys(("state", "next_state"), np.arange(1, draws["rates"].shape[-1] + 1))
