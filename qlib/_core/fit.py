"""`Fit`, the one result type of every model."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core import storage
from qlib._core.diagnostics import LEAST_ESS, MOST_R_HAT, ess_and_r_hat, mean_error
from qlib._core.errors import QlibError, one_of, share, whole
from qlib._core.files import PathLike
from qlib._core.notes import Note, as_notes, misfits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error."""

    value: float
    error: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Posterior draws, with all that is needed to read, save and plan from them.

    Attributes:
        model: The package that made the fit, such as "modulated".
        posterior: Draws with dims (chain, draw, ...). ArviZ accepts this as it is.
        data: The data as the model used it.
        latent: Posterior summaries of what was never observed.
        sample_stats: What the sampler recorded, such as the log likelihood of each draw.
        info: Settings in plain JSON values, always with "method" and "seed".
        notes: What to know about this result, in plain words; each has a `code` and a `severity`.
    """

    model: str
    posterior: xr.Dataset
    data: xr.Dataset = field(default_factory=xr.Dataset)
    latent: xr.Dataset = field(default_factory=xr.Dataset)
    sample_stats: xr.Dataset = field(default_factory=xr.Dataset)
    info: dict[str, Any] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", as_notes(self.notes))

    def __getitem__(self, name: str) -> xr.DataArray:
        """The draws of a variable, or of one row of `summary`, such as "arrival_rate[2]"."""
        if name in self.posterior.data_vars:
            return self.posterior[name]
        scalars = self._scalars()
        label = one_of("variable", name, [*map(str, self.posterior.data_vars), *scalars])
        coords = {dim: self.posterior[dim] for dim in ("chain", "draw")}
        return xr.DataArray(scalars[label], coords, name=label)

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        names = ", ".join(map(str, self.posterior.data_vars))
        head = f"<{self.model} fit: {sizes['chain']} chains of {sizes['draw']} draws of {names}>"
        return "\n".join([head, *self.notes])

    @property
    def converged(self) -> bool:
        """Whether every quantity has an ESS of 400 or more and an R-hat of 1.01 or less.

        A model that also iterates to an estimate says in a note if that did not settle.
        """
        settled = all(note.code != "not_converged" for note in self.notes)
        return settled and mixing_note(self) is None

    @property
    def trusted(self) -> bool:
        """Whether the chains have converged and no note says that the model does not fit."""
        return not misfits(self.notes) and self.converged

    def summary(self, variables: Iterable[str] | None = None, level: float = 0.9) -> pd.DataFrame:
        """One row per quantity: mean, sd, a central interval (lower, upper), ess and r_hat."""
        tail = (1 - share("level", level)) / 2
        rows = {}
        for label, draws in self._scalars(variables).items():
            ess, r_hat = ess_and_r_hat(draws)
            with np.errstate(invalid="ignore", over="ignore"):
                bounds = np.nanquantile(draws, [tail, 1 - tail], method="inverted_cdf")
                rows[label] = (np.nanmean(draws), np.nanstd(draws), *bounds, ess[0], r_hat[0])
        columns = ["mean", "sd", "lower", "upper", "ess", "r_hat"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    def correlation(self, variables: Iterable[str] | None = None) -> pd.DataFrame:
        """Posterior correlations among the quantities that are not fixed."""
        scalars = self._scalars(variables)
        table = pd.DataFrame({label: draws.ravel() for label, draws in scalars.items()})
        return table.loc[:, table.nunique() > 1].corr()

    def probability(self, statement: xr.DataArray) -> Estimate:
        """The probability of a statement such as `fit["service_rate[1]"] > 0.3`, with its error."""
        dims = set(getattr(statement, "dims", ()))
        if dims != {"chain", "draw"} or statement.dtype != bool:
            raise QlibError(
                "The statement must be true or false in each draw, "
                'such as fit["service_rate[1]"] > fit["service_rate[2]"].'
            )
        holds = statement.transpose("chain", "draw").to_numpy()
        return Estimate(float(holds.mean()), mean_error(holds))

    def plot(
        self,
        variables: Iterable[str] | None = None,
        *,
        truth: Mapping[str, Any] | None = None,
        kind: str = "density",
    ) -> "Figure":
        """Draw each variable's posterior ("density") or chains ("trace"), marking any `truth`."""
        from qlib._core.drawing import posterior_figure  # matplotlib is slow to import

        groups = {name: found for name in self._names(variables) if (found := self._scalars(name))}
        return posterior_figure(self.posterior, groups, truth or {}, kind)

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that `qlib.load` and ArviZ open; never half of one."""
        storage.write(vars(self), path)

    def _names(self, variables: Iterable[str] | None) -> list[str]:
        known = [str(name) for name in self.posterior.data_vars]
        if variables is None:
            return known
        names = [variables] if isinstance(variables, str) else variables
        return [one_of("variable", name, known) for name in names]

    def _scalars(self, variables: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        """Draws of shape (chain, draw) by label, without entries that the model does not have."""
        scalars = {}
        for name in self._names(variables):
            array = self.posterior[name].transpose("chain", "draw", ...)
            columns = array.to_numpy().astype(float).reshape(*array.shape[:2], -1)
            labels = itertools.product(*(array[dim].to_numpy() for dim in array.dims[2:]))
            for index, label in enumerate(labels):
                if not np.isnan(columns[:, :, index]).all():
                    key = f"{name}[{', '.join(map(str, label))}]" if label else name
                    scalars[key] = columns[:, :, index]
        return scalars


def load(path: PathLike) -> Fit:
    """Open a fit written by `Fit.save`."""
    return Fit(**storage.read(path))


def labelled(
    draws: Mapping[str, np.ndarray],
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
    units: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Arrays of shape (chain, draw, ...) as a Dataset; `units` become the axis labels of plots."""
    dims, units = dims or {}, units or {}
    chains, length = next(iter(draws.values())).shape[:2]
    variables = {
        name: (("chain", "draw", *dims.get(name, ())), values, {"units": units.get(name, "")})
        for name, values in draws.items()
    }
    return xr.Dataset(
        variables, {"chain": np.arange(chains), "draw": np.arange(length), **(coords or {})}
    )


def with_notes(fit: Fit, notes: Iterable[Note]) -> Fit:
    """The same fit with more notes."""
    return replace(fit, notes=(*fit.notes, *notes))


def expect(fit: Any, model: str) -> Fit:
    """Return `fit` if it is a fit of this model; otherwise say what was passed."""
    if not isinstance(fit, Fit) or fit.model != model:
        found = f"a {fit.model} fit" if isinstance(fit, Fit) else f"a {type(fit).__name__}"
        raise QlibError(f"This needs the result of qlib.{model}.fit, but was given {found}.")
    return fit


def spread_draws(fit: Fit, draws: int | None) -> xr.Dataset:
    """Up to `draws` evenly spaced draws (None for all), along a first dim named `draw`."""
    chains, length = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    total = chains * length
    count = total if draws is None else min(whole("draws", draws), total)
    chain, draw = np.divmod(np.arange(count) * total // count, length)
    bare = fit.posterior.drop_vars(["chain", "draw"])
    picked = bare.isel(chain=xr.Variable("pick", chain), draw=xr.Variable("pick", draw))
    return picked.rename(pick="draw").transpose("draw", ...)


def mixing_note(fit: Fit) -> Note | None:
    sizes = fit.posterior.sizes
    if sizes["draw"] < 8:
        return Note(
            "There are too few draws to tell whether the chains have mixed. Raise `draws`.",
            "not_converged",
        )
    rows = {label: np.hstack(ess_and_r_hat(draws)) for label, draws in fit._scalars().items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["ess", "r_hat"])
    poor = table[(table["ess"] < LEAST_ESS) | (table["r_hat"] > MOST_R_HAT)].sort_values("ess")
    if poor.empty:
        return None
    names = ", ".join(poor.index[:3]) + (f" and {len(poor) - 3} more" if len(poor) > 3 else "")
    return Note(
        f"The chains have not mixed for {names}: as few as {poor['ess'].min():.0f} effective "
        f"draws (want {LEAST_ESS}), and R-hat up to {poor['r_hat'].max():.3f} (want {MOST_R_HAT}). "
        f"Do not rely on these figures; raise `draws` above {sizes['draw']} or simplify the model.",
        "not_converged",
    )
