"""`Network`, a user's description of stations, classes and routes, and its TOML file."""

import copy
import json
import numbers
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qlib._core.errors import QlibError
from qlib._core.files import PathLike, atomic
from qlib.network._description.layout import lay_out
from qlib.network._description.spelling import only_keys, shown, spelt
from qlib.priors import Beta, Gamma, Uniform, as_family, named_law

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_KEYS = "stations entry routes service_rate arrival_rate classes parameters order".split()  # noqa: SIM905


class Network:
    """An open network of queues, checked as it is made. docs/network-files.md has the details.

    Wherever a rate or probability goes, write a number to fix it, "?" to leave it unknown, a table
    such as `{"shape": 2, "rate": 1, "upper": 5}` to give it a prior or bounds, or a name from
    `parameters` to share or order it. A rate's prior may also be a `qlib.priors.Gamma`.

    Args:
        stations: Names, or a table of each station's `discipline` ("fcfs", "ps" or "infinite")
            and `servers`. The default is one server, first come, first served.
        entry: Where tasks arrive: one station, a list with unknown shares, or a table of shares.
        routes: For each station, where tasks go next, written like `entry`. A destination is
            "exit", a station, or "STATION as CLASS" to switch class.
        service_rate: By station; unknown unless given.
        arrival_rate: Unknown unless given. Zero marks a class that is reached only by switching.
        classes: Names, or a table that gives any class its own version of the four settings above.
        parameters: Named unknowns, each with a table of its prior and bounds, which may be empty.
        order: Lists of parameter names, each from the smallest to the largest.
    """

    def __init__(
        self,
        stations: Mapping[Any, Any] | Sequence[Any],
        *,
        entry: Any = None,
        routes: Mapping[Any, Any] | None = None,
        service_rate: Mapping[Any, Any] | None = None,
        arrival_rate: Any = None,
        classes: Mapping[Any, Any] | Sequence[Any] | None = None,
        parameters: Mapping[str, Any] | Sequence[str] | None = None,
        order: Sequence[Sequence[str]] | None = None,
    ) -> None:
        given = (stations, entry, routes, service_rate, arrival_rate, classes, parameters, order)
        self._description = {
            key: _plain(value) for key, value in zip(_KEYS, given, strict=True) if value is not None
        }
        self._layout = lay_out(self._description)

    @property
    def stations(self) -> list[Any]:
        """The stations' labels, as in a fit."""
        return shown(self._layout.stations)

    @property
    def classes(self) -> list[Any]:
        """The classes' labels, with those that tasks only switch to."""
        return shown(self._layout.classes)

    def to_dict(self) -> dict[str, Any]:
        """A copy of the description, to change and pass back as `Network(**description)`."""
        return copy.deepcopy(self._description)

    def to_toml(self) -> str:
        """The text of this network's file."""
        tables = {key: value for key, value in self._description.items() if isinstance(value, dict)}
        rest = {key: value for key, value in self._description.items() if key not in tables}
        sections = [_toml_lines({"version": FORMAT_VERSION, **rest})]
        for key, table in tables.items():
            if key == "classes":
                sections += [
                    f"[classes.{_toml_key(name)}]\n{_toml_lines(settings)}"
                    for name, settings in table.items()
                ]
            else:
                sections.append(f"[{key}]\n{_toml_lines(table)}")
        return "\n".join(sections)

    def save(self, path: PathLike) -> None:
        """Write the TOML file that `read_network` opens."""
        with atomic(path) as scratch:
            scratch.write_text(self.to_toml(), encoding="utf-8")

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the stations and the routes between them."""
        from qlib.network._description.diagram import draw

        return draw(self._layout, ax)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self._description == other._description

    def __repr__(self) -> str:
        return f"<network of stations {self.stations} and classes {self.classes}>"


def read_network(path: PathLike) -> Network:
    """Open a network's TOML file."""
    file = Path(path).expanduser()
    try:
        description = tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise QlibError(f"Cannot read the network file {file}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise QlibError(f"{file} is not a TOML file in UTF-8: {error}.") from error
    version = description.pop("version", None)
    if type(version) is not int or version < 1:
        raise QlibError(f"{file} must begin with the line `version = {FORMAT_VERSION}`.")
    if version > FORMAT_VERSION:
        raise QlibError(
            f"{file} is in format {version}, but this qlib reads network files up to format "
            f"{FORMAT_VERSION}. Upgrade qlib."
        )
    try:
        only_keys("the file", description, _KEYS)
        return Network(description.pop("stations", {}), **description)
    except QlibError as error:
        raise QlibError(f"In {file}: {error}") from None


def as_network(network: Network | PathLike) -> Network:
    """A network, or the one in the file at this path."""
    if isinstance(network, Network):
        return network
    if isinstance(network, str) or hasattr(network, "__fspath__"):
        return read_network(network)
    raise QlibError(
        "network must be a Network, such as qlib.network.tandem(), or the path of its TOML file, "
        f"not a {type(network).__name__}."
    )


def _plain(value: Any) -> Any:
    """Nested values as JSON and TOML hold them, with text for keys."""
    if isinstance(named_law(value), Gamma | Beta | Uniform):
        return as_family("a rate in a network", value, Gamma)._asdict()
    if isinstance(value, Mapping):
        table = {spelt(key): _plain(item) for key, item in value.items()}
        if len(table) < len(value):
            raise QlibError(f"A name appears twice among {list(value)}. Keep one.")
        return table
    if isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, Sequence | np.ndarray):
        return [_plain(item) for item in value]
    raise QlibError(f"A network is made of names, numbers, lists and tables, not of {value!r}.")


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml_value(key)


def _toml_value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = _toml_lines(value).rstrip("\n").replace("\n", ", ")
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml_value, value))}]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    return repr(value)


def _toml_lines(table: dict[str, Any]) -> str:
    return "".join(f"{_toml_key(key)} = {_toml_value(value)}\n" for key, value in table.items())
