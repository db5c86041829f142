"""The parameters that every report hands to the reader."""

import inspect
from collections.abc import Mapping
from typing import Any

from qlib.logs import read_log


def reader_options(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a report's parameters that are options of `read_log`, and that have been set.

    In a notebook, `reader_options(globals())`.
    """
    _, *options = inspect.signature(read_log).parameters
    return {name: parameters[name] for name in options if parameters.get(name) is not None}
