"""The one chain runner: seeds, threads or an executor, short chunks, and when to stop."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from qlib._core import limits
from qlib._core.diagnostics import MOST_R_HAT, ess_and_r_hat
from qlib._core.errors import whole
from qlib._core.tasks import checkpoint, generators, map_tasks, resolve_seed

Draws = dict[str, np.ndarray]

_CHUNK_SECONDS = 0.1


class Chain(Protocol):
    """What a model supplies: a picklable object that owns its generator and its current state."""

    def warm_up(self) -> None:
        """Find a start, tune and burn in, calling `checkpoint()` between short kernel calls."""

    def advance(self, steps: int) -> Draws:
        """The next `steps` draws, each array of shape (steps, ...).

        Chunks are sized by the clock, so `advance(a)` then `advance(b)` must give exactly the
        draws of `advance(a + b)`.
        """


AnyChain = TypeVar("AnyChain", bound=Chain)


@dataclass(frozen=True)
class Run(Generic[AnyChain]):
    """Draws of shape (chain, draw, ...), the chains as they ended, and the seed that was used."""

    draws: Draws
    chains: list[AnyChain]
    seed: int


def run_chains(
    make_chain: Callable[[np.random.Generator], AnyChain],
    *,
    draws: int | None,
    chains: int,
    seed: int | None,
    progress: bool,
    executor: Executor | None,
    label: str,
    watch: Sequence[str] | None = None,
    ess: int = 1000,
    first: int = 1000,
    most: int = 16_000,
    thin: bool = False,
) -> Run[AnyChain]:
    """Warm up and run `chains` chains for `draws` draws each.

    With `draws=None` each chain makes `first` draws, and they go on until every variable in
    `watch` (by default, all) has this `ess` and a good R-hat, or until each has made `most`.
    With `thin`, only `first` evenly spaced draws of them are judged and returned, so that runs
    which needed different lengths can be set side by side.
    """
    count = whole("chains", chains, most=1000)
    length = first if draws is None else whole("draws", draws, most=limits.DRAWS)
    seed = resolve_seed(seed)
    running = [make_chain(rng) for rng in generators(seed, count)]
    kept: Draws = {}
    made, wanted = 0, length
    while True:
        task = partial(_extend, steps=length - made, warm_up=made == 0)
        results = map_tasks(task, running, label=label, progress=progress, executor=executor)
        running = [chain for chain, _ in results]
        for name in results[0][1]:
            new = np.stack([block[name] for _, block in results])
            kept[name] = np.concatenate([kept[name], new], axis=1) if made else new
        made = length
        places = np.arange(wanted) * made // wanted if thin else slice(None)
        chosen = {name: values[:, places] for name, values in kept.items()}
        if draws is not None or made >= most:
            break
        length = min(most, round(made * _growth(chosen, watch, ess)))
        if length == made:
            break
    return Run(chosen, running, seed)


def _growth(draws: Draws, watch: Sequence[str] | None, wanted: int) -> float:
    """The factor by which to lengthen the chains: 1 once they have converged."""
    ess, r_hat = np.hstack([ess_and_r_hat(draws[name]) for name in watch or draws])
    least = np.nanmin(ess, initial=np.inf)
    if least >= wanted and np.nanmax(r_hat, initial=1.0) <= MOST_R_HAT:
        return 1.0
    return float(np.clip(1.15 * wanted / least, 1.5, 2.0))


def _extend(chain: AnyChain, steps: int, warm_up: bool) -> tuple[AnyChain, Draws]:
    if warm_up:
        chain.warm_up()
    blocks, left, size = [], steps, 1
    while left:
        size = min(size, left)
        began = time.perf_counter()
        blocks.append(chain.advance(size))
        elapsed = time.perf_counter() - began
        checkpoint(size / steps)
        left -= size
        size = max(1, min(32 * size, int(size * _CHUNK_SECONDS / max(elapsed, 1e-6))))
    return chain, {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
