"""XES event logs (IEEE 1849), read as a stream."""

from typing import IO, NamedTuple
from xml.parsers import expat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qlib._core.errors import QlibError
from qlib.logs._parse.cells import flags
from qlib.logs._parse.markup import Tags, blocks, last_before
from qlib.logs._parse.page import Table
from qlib.logs._parse.patterned import as_table
from qlib.logs._parse.size import check_size

# How deep each part lies: the log holds traces, a trace holds events, and both hold attributes.
_TRACE, _EVENT, _EVENT_ATTRIBUTE = 2, 3, 4


class _Attributes(NamedTuple):
    """Attributes of events or of traces, each with the number of its owner."""

    owners: np.ndarray
    keys: pa.Array
    values: pa.Array


def read_xes(file: IO[bytes], name: str) -> Table:
    """A row for each event, numbered from 1, with its trace's attributes under "case:"."""
    of_events, of_traces, owners = [], [], []
    events = traces = 0
    in_trace = False
    try:
        for tags in blocks(file, name, "event"):
            opens_trace = tags.named("trace") & (tags.depth == _TRACE)
            outer = last_before(tags.depth == _TRACE)
            within = np.where(outer < 0, in_trace, opens_trace[outer])
            child = within & (tags.depth == _EVENT)
            opens_event = child & tags.named("event")
            in_event = opens_event[last_before(tags.depth == _EVENT)]
            trace, event = traces + np.cumsum(opens_trace), events + np.cumsum(opens_event)
            of_traces.append(_attributes(tags, child & ~opens_event, trace))
            of_events.append(_attributes(tags, in_event & (tags.depth == _EVENT_ATTRIBUTE), event))
            owners.append(trace[opens_event] - 1)
            traces, events, in_trace = trace[-1], event[-1], within[-1]
            check_size(max(events, traces), name)
    except (expat.ExpatError, LookupError, ValueError) as error:
        if isinstance(error, QlibError):
            raise
        raise QlibError(f"{name} is damaged or cut short ({error}). Export it again.") from error
    columns = _columns(of_events, events, events, name)
    if not columns:
        raise QlibError(f"{name} has no trace with an event in it. Export the log again.")
    cases = _columns(of_traces, traces, max(events, traces), name)
    unnamed = pa.array([f"trace {number}" for number in range(1, traces + 1)], pa.large_string())
    cases["concept:name"] = pc.coalesce(cases.get("concept:name", unnamed), unnamed)
    owner = np.concatenate(owners)
    columns |= {f"case:{key}": column.take(owner) for key, column in cases.items()}
    return as_table(columns, np.arange(1, events + 1), {}, [], name)


def _attributes(tags: Tags, chosen: np.ndarray, counted: np.ndarray) -> _Attributes:
    """The keys and values of some tags. `counted` has the number of each tag's owner, from 1."""
    chosen = chosen & tags.opening
    keys, values = tags.attribute("key", chosen), tags.attribute("value", chosen)
    keyed = keys.is_valid()
    owners = counted[chosen][flags(keyed)] - 1
    return _Attributes(owners, keys.filter(keyed).dictionary_encode(), values.filter(keyed))


def _columns(parts: list[_Attributes], owners: int, rows: int, name: str) -> dict[str, pa.Array]:
    """A column for each key, with a cell for each owner, in a table that will have `rows` rows."""
    keys = pa.chunked_array([part.keys for part in parts]).unify_dictionaries().combine_chunks()
    check_size(rows, name, len(keys.dictionary))
    values = pa.concat_arrays([part.values for part in parts])
    positions = np.full((len(keys.dictionary), owners), -1, np.int32)
    owner = np.concatenate([part.owners for part in parts])
    positions[keys.indices.to_numpy(), owner] = np.arange(len(values))
    return {
        key: values.take(pa.array(each, mask=each < 0))
        for key, each in zip(keys.dictionary.to_pylist(), positions, strict=True)
    }
