"""Spellings from earlier releases, which keep working and are taught nowhere.

Every such alias is listed here. A package's `__init__` ends with `keep_released(globals())`, so
the rest of qlib knows only today's names. docs/upgrading.md has the same list for users.
"""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

from qlib._core.fit import Fit

Call = tuple[tuple[Any, ...], dict[str, Any]]

NAMES = {"qlib.discrete": {"IndependentPrior": "Prior"}}
"""For each package, a released name and the name that it has today."""

ARGUMENTS = {
    "qlib.discrete.Prior": {"arrival": "arrival_rate", "service": "service_prob"},
    "qlib.discrete.check": {"replicates": "draws"},
    "qlib.discrete.fit": {"mean_service": "handling_time"},
    "qlib.discrete.from_log": {"mean_service": "handling_time"},
    "qlib.discrete.servers_for_target": {"share": "service_level"},
    "qlib.mg1.compare": {"interdepartures": "log"},
    "qlib.mg1.fit": {"interdepartures": "log"},
    "qlib.mg1.log_likelihood": {"interdepartures": "log"},
    "qlib.network.StateGraph": {"tasks": "log"},
    "qlib.network.compare": {"tasks": "log"},
    "qlib.network.fit": {"tasks": "log"},
    "qlib.network.log_likelihood": {"tasks": "log"},
    "qlib.network.one_iteration": {"tasks": "log"},
    "qlib.network.predict": {"arrivals": "demand", "tasks": "customers"},
    "qlib.network.simulate": {"tasks": "customers"},
    "qlib.planning.forecast": {"log": "fit"},
}
"""For each function or class, a released argument and its name today."""

SAMPLERS = {"planning.hmc": "planning.laplace"}
"""A released name that `calibration.calibrate` takes, and the trial that has replaced it."""

LOG_BEFORE_FIT = {"qlib.planning.check", "qlib.planning.replay"}
"""Functions that were released as `f(log, fit, ...)` and are now `f(fit, log, ...)`."""


def keep_released(namespace: dict[str, Any]) -> None:
    """Add a package's released spellings to its namespace."""
    package = namespace["__name__"]
    for name in namespace["__all__"]:
        path, item = f"{package}.{name}", namespace[name]
        if path not in ARGUMENTS and path not in LOG_BEFORE_FIT:
            continue
        if inspect.isclass(item):
            _keep_class(item, path)
        else:
            namespace[name] = _accepting(item, path)
            # pickle finds a function by its module and name, and must find this one.
            namespace[name].__module__ = package
    for released, today in NAMES.get(package, {}).items():
        namespace[released] = namespace[today]
        namespace["__all__"].append(released)


def _keep_class(kind: Any, path: str) -> None:
    """Let a class take its released arguments, and give those that were fields by their name."""
    kind.__init__ = _accepting(kind.__init__, path)
    kind.__translate__ = staticmethod(kind.__init__.__translate__)
    for released, today in ARGUMENTS[path].items():
        if today in getattr(kind, "__dataclass_fields__", ()):
            setattr(kind, released, property(operator.attrgetter(today)))


def _accepting(function: Callable[..., Any], path: str) -> Any:
    @functools.wraps(function)
    def either_spelling(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = _translate(path, args, kwargs)
        return function(*args, **kwargs)

    vars(either_spelling)["__translate__"] = functools.partial(_translate, path)
    return either_spelling


def _translate(path: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    """A call in either spelling, as a call in today's."""
    kwargs = dict(kwargs)
    for released, today in ARGUMENTS.get(path, {}).items():
        if released in kwargs:
            # `dataclasses.replace` passes every field by today's name beside the one to change.
            if today in kwargs and not path.endswith("Prior"):
                raise TypeError(f"{path} got both {today} and its older name, {released}.")
            kwargs[today] = kwargs.pop(released)
    if path in LOG_BEFORE_FIT and args and not isinstance(args[0], Fit):
        if "fit" in kwargs:
            kwargs["log"], args = args[0], args[1:]
        elif len(args) > 1:
            args = (args[1], args[0], *args[2:])
    return args, kwargs
