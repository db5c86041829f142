"""XES event logs (IEEE 1849), read as a stream. No entity is ever expanded."""

from typing import IO, NoReturn
from xml.parsers import expat

import numpy as np

from qlib._core.errors import QlibError
from qlib.logs._parse.json_lines import Columns
from qlib.logs._parse.page import Table
from qlib.logs._parse.patterned import as_table

_BLOCK = 1 << 22
_CASE = "case:concept:name"
# How deep each part lies: the log holds traces, a trace holds events, and both hold attributes.
_TRACE, _EVENT, _EVENT_ATTRIBUTE = 2, 3, 4


def read_xes(file: IO[bytes], name: str) -> Table:
    """A row for each event, numbered from 1, with its trace's attributes under "case:"."""
    events, traces = Columns(name), Columns(name)
    batch: list[dict[str, str]] = []
    cases: list[dict[str, str]] = []
    sizes: list[int] = []
    # Closing tags are only counted, which a list does without the cost of calling Python.
    closed: list[str] = []
    opened = 0
    in_trace = in_event = False

    def opening(tag: str, attributes: dict[str, str]) -> None:
        nonlocal opened, in_trace, in_event
        opened += 1
        depth = opened - len(closed)
        if depth == _EVENT_ATTRIBUTE:
            if in_event and "key" in attributes:
                batch[-1][attributes["key"]] = attributes.get("value", "")
        elif depth == _EVENT and in_trace:
            in_event = tag.endswith("event")
            if in_event:
                batch.append({})
                sizes[-1] += 1
            elif "key" in attributes:
                cases[-1][f"case:{attributes['key']}"] = attributes.get("value", "")
        elif depth == _TRACE:
            in_trace, in_event = tag.endswith("trace"), False
            if in_trace:
                cases.append({_CASE: f"trace {len(cases) + 1}"})
                sizes.append(0)

    def refuse(*_: object) -> NoReturn:
        raise QlibError(
            f"{name} declares entities, which XES has no use for and qlib does not expand. Remove "
            "its <!DOCTYPE ...>."
        )

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = opening, closed.append
    parser.EntityDeclHandler = refuse
    try:
        while block := file.read(_BLOCK):
            parser.Parse(block)
            # The last event may go on in the next block.
            events.add(batch[:-1])
            del batch[:-1]
            opened -= len(closed)
            closed.clear()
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
