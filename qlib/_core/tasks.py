"""Running independent tasks on threads or on any executor, with progress and Ctrl-C."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, ThreadPoolExecutor, wait
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from qlib._core.errors import whole

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


def resolve_seed(seed: int | None) -> int:
    """The seed to use and to record: the one given, or a fresh one."""
    if seed is None:
        return int(np.random.SeedSequence().generate_state(1)[0])
    return whole("seed", seed, least=0)


def generators(seed: int | None, count: int) -> list[np.random.Generator]:
    """Independent generators, so that results do not depend on where or when tasks run."""
    return np.random.default_rng(resolve_seed(seed)).spawn(count)


def checkpoint(done: float = 0.0) -> None:
    """Called by a long task between kernels: report `done`, a share of it, and obey Ctrl-C."""
    stop, bar, _ = getattr(_worker, "watch", (None, None, None))
    if stop is None:
        return
    if stop.is_set():
        raise KeyboardInterrupt
    if bar is not None:
        _worker.reported += done
        bar.update(done)


def map_tasks(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    label: str,
    progress: bool = True,
    executor: Executor | None = None,
) -> list[Result]:
    """`function(item)` for each item, in order; on one thread per core unless given an executor.

    For an executor in other processes, the function, items and results must pickle. A call from
    inside one of our own threads starts no more: it runs in that thread, and in any that are idle.
    """
    if executor is None and hasattr(_worker, "watch"):
        return _with_idle_threads(function, items)
    bar = tqdm(
        total=len(items) + 1e-6,  # so that rounded shares never add up to more
        desc=label,
        disable=not progress or os.environ.get("QLIB_PROGRESS") == "0",
        delay=1,
        mininterval=1,
        miniters=0,
        leave=False,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}",
    )
    with bar, _blas().limit(limits=1):
        if executor is not None:
            futures = [executor.submit(_on_one_thread, function, item) for item in items]
            return _collect(futures, bar.update)
        stop = threading.Event()

        def watched(item: Item) -> Result:
            _worker.watch, _worker.reported = (stop, bar, pool), 0.0
            result = function(item)
            bar.update(max(0.0, 1 - _worker.reported))
            return result

        with ThreadPoolExecutor(cores()) as pool:
            try:
                futures = [pool.submit(watched, item) for item in items]
                return _collect(futures, lambda _: bar.update(0))  # which keeps its clock going
            finally:
                stop.set()


def cores() -> int:
    """The number of cores that this process may use, within its affinity and any CPU quota."""
    import joblib  # slow to import

    return joblib.cpu_count()


@cache
def _blas() -> ThreadpoolController:
    """Linear algebra's own threads, which tasks hold to one.

    Its sums round differently on different numbers of threads, which would change a seed's draws.
    """
    import scipy.linalg  # noqa: F401 (SciPy's own copy must be loaded before it can be found)

    return ThreadpoolController().select(user_api="blas")


def _on_one_thread(function: Callable[[Item], Result], item: Item) -> Result:
    with _blas().limit(limits=1):
        return function(item)


def _with_idle_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Offer the items to our pool, and do here each one that no other thread has begun.

    So this thread waits only for tasks that are running, and the pool cannot lock itself up.
    """
    stop, _, pool = _worker.watch
    jobs = [partial(function, item) for item in items]

    def run(index: int) -> Result:
        outer = getattr(_worker, "watch", (stop, None, pool))
        _worker.watch = (stop, None, pool)
        try:
            return jobs[index]()
        finally:
            _worker.watch = outer

    offers = [pool.submit(run, index) for index in range(len(jobs))]
    try:
        own = {index: run(index) for index, offer in enumerate(offers) if offer.cancel()}
        return [own[i] if i in own else offer.result() for i, offer in enumerate(offers)]
    finally:
        for offer in offers:
            offer.cancel()
        jobs.clear()  # a cancelled offer stays in the queue, and must not hold its data there


def _collect(futures: list[Any], finished: Callable[[int], Any]) -> list[Any]:
    try:
        pending = set(futures)
        while pending:
            # Without a timeout, some platforms hold Ctrl-C back until a task ends.
            done, pending = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
            for future in done:
                future.result()
            finished(len(done))
        return [future.result() for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise
