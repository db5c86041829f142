"""Bayesian inference for queues: rates, how sure you can be, and how many servers you need.

Read a log with `read_log`, then fit the model that matches what was recorded: `modulated` (every
call), `mg1` (departures alone), `discrete` (counts per slot) or `network` (entry and exit of
several stations). `planning` turns a call log into a forecast and a staffing plan.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qlib._errors import QlibError, QlibWarning

if TYPE_CHECKING:
    from qlib import calibration, discrete, mg1, modulated, network, planning, plots, show
    from qlib._fit import Estimate, Fit, load
    from qlib._reports._run import report, report_each
    from qlib.logs import read_log, set_aside

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "Fit",
    "QlibError",
    "QlibWarning",
    "calibration",
    "discrete",
    "load",
    "mg1",
    "modulated",
    "network",
    "planning",
    "plots",
    "read_log",
    "report",
    "report_each",
    "set_aside",
    "show",
]

_HOMES = {
    "Estimate": "_fit",
    "Fit": "_fit",
    "load": "_fit",
    "read_log": "logs",
    "report": "_reports._run",
    "report_each": "_reports._run",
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
