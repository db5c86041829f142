"""XES event logs (IEEE 1849), read as a stream. No entity is ever expanded."""

from typing import IO, NoReturn
from xml.parsers import expat

import numpy as np

from qlib._core.errors import QlibError
from qlib.logs._parse.json_lines import Columns
from qlib.logs._parse.page import Table
from qlib.logs._parse.patterned import as_table

_CASE = "case:concept:name"
# How deep each part lies: the log holds traces, a trace holds events, and both hold attributes.
_TRACE, _EVENT, _EVENT_ATTRIBUTE = 2, 3, 4


def read_xes(file: IO[bytes], name: str) -> Table:
    """A row for each event, numbered from 1, with its trace's attributes under "case:"."""
    events, traces = Columns(name), Columns(name)
    batch: list[dict[str, str]] = []
    cases: list[dict[str, str]] = []
    sizes: list[int] = []
    event: dict[str, str] | None = None
    trace: dict[str, str] | None = None
    depth = 0

    def opened(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, event, trace
        depth += 1
        if depth == _EVENT_ATTRIBUTE:
            if event is not None and "key" in attributes:
                event[attributes["key"]] = attributes.get("value", "")
        elif depth == _EVENT and trace is not None:
            if tag.endswith("event"):
                event = {}
            elif "key" in attributes:
                trace[f"case:{attributes['key']}"] = attributes.get("value", "")
        elif depth == _TRACE and tag.endswith("trace"):
            trace = {_CASE: f"trace {len(cases) + 1}"}
            sizes.append(0)

    def closed(tag: str) -> None:
        nonlocal depth, event, trace
        depth -= 1
        if depth == _TRACE and event is not None:
            batch.append(event)
            sizes[-1] += 1
            event = None
        elif depth < _TRACE and trace is not None:
            cases.append(trace)
            trace = None

    def refuse(*_: object) -> NoReturn:
        raise QlibError(
            f"{name} declares entities, which XES has no use for and qlib does not expand. Remove "
            "its <!DOCTYPE ...>."
        )

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = opened, closed
    parser.EntityDeclHandler = refuse
    try:
        while block := file.read(1 << 22):
            parser.Parse(block)
            events.add(batch)
            batch.clear()
        parser.Parse(b"", True)
        events.add(batch)
        traces.add(cases)
    except (expat.ExpatError, LookupError, ValueError) as error:
        if isinstance(error, QlibError):
            raise
        raise QlibError(f"{name} is damaged or cut short ({error}). Export it again.") from error
    if not events.keys:
        raise QlibError(f"{name} has no trace with an event in it. Export the log again.")
    owner = np.repeat(np.arange(len(sizes)), sizes)
    columns = {key: column.take(owner) for key, column in traces.arrays().items()}
    return as_table(events.arrays() | columns, np.arange(1, events.rows + 1), {}, [], name)
