"""All that a report decides, as plain functions: a log goes in, and results to present come out.

There is a module for each report, and each has `analyse(log, ...)`, whose arguments are the
report's parameters, and `example()`, the simulated log that the report shows without a file.
"""

from importlib import import_module
from typing import Any

from qlib.analyses._reading import reader_options
from qlib.logs import read_departures

__all__ = ["calls", "departures", "network", "read_departures", "reader_options", "slots", "stays"]


def __getattr__(name: str) -> Any:
    # Loading on first use spares each report the import of the others' models.
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
