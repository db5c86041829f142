"""Bayesian inference for queues: rates, how sure you can be, and how many servers you need.

Read a log with `read_log`, then fit the model that matches what was recorded: `modulated` (every
call), `mg1` (departures alone), `discrete` (counts per slot), `station` (each arrival and
departure) or `network` (entry and exit of several stations). `planning` turns a call log into a
forecast and a staffing plan.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qlib._core.errors import QlibError, QlibWarning
from qlib._core.notes import Note
from qlib._core.version import __version__ as __version__

if TYPE_CHECKING:
    from qlib import (
        analyses,
        calibration,
        datasets,
        discrete,
        mg1,
        modulated,
        network,
        planning,
        plots,
        priors,
        show,
        station,
    )
    from qlib._core.checks import Checks
    from qlib._core.fit import Estimate, Fit, load
    from qlib._reports.run import report, report_each
    from qlib.logs import read_log, read_steps, set_aside

__all__ = [
    "Checks",
    "Estimate",
    "Fit",
    "Note",
    "QlibError",
    "QlibWarning",
    "analyses",
    "calibration",
    "datasets",
    "discrete",
    "load",
    "mg1",
    "modulated",
    "network",
    "planning",
    "plots",
    "priors",
    "read_log",
    "read_steps",
    "report",
    "report_each",
    "set_aside",
    "show",
    "station",
]

_HOMES = {
    "Checks": "_core.checks",
    "Estimate": "_core.fit",
    "Fit": "_core.fit",
    "load": "_core.fit",
    "read_log": "logs",
    "read_steps": "logs",
    "report": "_reports.run",
    "report_each": "_reports.run",
    "set_aside": "logs",
}


def __getattr__(name: str) -> Any:
    # Loading on first use keeps numba, pandas and matplotlib out of `import qlib`.
    if name in _HOMES:
        return getattr(import_module(f"qlib.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"qlib.{name}")
    raise AttributeError(f"module 'qlib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
