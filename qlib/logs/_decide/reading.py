"""What a row is and what each column holds: by a layout if one fits, or else by the evidence."""

import re
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from qlib._core.errors import QlibError
from qlib.logs import _names
from qlib.logs._decide.columns import Casting, Roles, find, is_tidy, listing
from qlib.logs._decide.customers import cast_customers, cast_stated_outcome, spare_durations
from qlib.logs._decide.events import cast_events, cast_steps, events_by_order, events_or_steps
from qlib.logs._decide.groups import cast_groups
from qlib.logs._decide.intervals import cast_intervals, holds_intervals
from qlib.logs._decide.refusals import refuse_agents_states
from qlib.logs._decide.reshape import one_count_a_row, with_whole_dates
from qlib.logs._layout import Layout, chosen, shipped
from qlib.logs._options import Options
from qlib.logs._parse.cells import sample
from qlib.logs._parse.page import Table


class Reading(NamedTuple):
    """How a table is to be read.

    `row` is one of `ROWS`. It is `settled` if the user or a layout said so; rows that merely seem
    to be customers may yet turn out to be legs. `spare` holds durations that duplicate the stamps.
    """

    row: str
    roles: Roles
    layout: Layout
    settled: bool
    spare: Roles


def decide(table: Table, options: Options, row: str = "") -> tuple[Table, Reading]:
    """The table, under a layout's headings if it had none, and how to read it.

    The layout's units and words are added to `options`. `row` is what a caller needs a row to be.
    """
    table, layout = _with_layout(table, options)
    table = one_count_a_row(with_whole_dates(table), options)
    _adopt(layout, options)
    cast = Casting(table.cells, layout, options)
    row = row or layout.row
    settled = bool(row) or cast.is_tidy
    row = row or _row_by_evidence(cast, options)
    complete = bool(layout.columns) and cast.has("arrival", "start", "end")
    if row == "event":
        cast_events(cast, options)
    elif row == "step":
        cast_steps(cast, options)
    elif row == "interval":
        cast_intervals(cast, options)
    elif complete and layout.row:
        cast_stated_outcome(cast, options)
        cast.recast("ring", "wait")
    else:
        cast_customers(cast, table.file, options)
    if row == "leg":
        cast.offer("id", cast.headed("call_id", "case_id", *([] if complete else ["id"])))
    cast.drop_needless_dates()
    cast_groups(cast, row, options)
    spare = spare_durations(cast) if row == "customer" and not layout.row else {}
    return table, Reading(row, cast.roles, layout, settled, spare)


def _row_by_evidence(cast: Casting, options: Options) -> str:
    refuse_agents_states(cast, options)
    if row := events_or_steps(cast, options):
        return row
    if holds_intervals(cast, options):
        return "interval"
    return events_by_order(cast, options) or "customer"


def _with_layout(table: Table, options: Options) -> tuple[Table, Layout]:
    given, cells = chosen(options.layout), table.cells
    if given is not None and (given.columns or given.row or given.fields):
        table = _with_fields(table, given)
        _check_fits(table.cells, given)
        return table, given
    if not is_tidy(cells):
        named = [(_with_fields(table, layout), layout) for layout in shipped().values()]
        scored = [(_evidence(table.cells, layout), table, layout) for table, layout in named]
        score, with_fields, layout = max(scored, key=lambda item: item[0])
        if score:
            return with_fields, layout
    return table, given or Layout("")


def _with_fields(table: Table, layout: Layout) -> Table:
    """A table with no header, under the headings that the layout gives its columns."""
    unnamed = all(re.fullmatch(r"(column )?\d+", name) for name in table.cells)
    if not (layout.fields and unnamed):
        return table
    names = dict(zip(table.cells.columns, layout.fields, strict=False))
    return table._replace(
        cells=table.cells.rename(columns=names), extra=table.extra.rename(columns=names)
    )


def _evidence(cells: pd.DataFrame, layout: Layout) -> int:
    """How many headings and words show a table to have this layout; 0 if they do not."""
    sets = [names for names in layout.headings if all(find(cells, [name]) for name in names)]
    score = max(map(len, sets), default=0)
    # Headings that the layout itself supplied prove nothing; its words must be there.
    shared = min(len(layout.fields), len(cells.columns))
    if shared and list(cells.columns[:shared]) == layout.fields[:shared] and layout.words:
        score = 0
    if layout.words and not score and (name := _column_of_words(cells, layout)):
        role = "event" if layout.row == "event" else "outcome"
        score = int(name == find(cells, layout.columns[role]) or role == "event")
    return score


def _column_of_words(cells: pd.DataFrame, layout: Layout) -> str | None:
    for name in cells.columns[:30]:
        if cells[name].dtype.kind in "OU" and {*sample(cells[name].iloc[:200])} & {*layout.words}:
            return name
    return None


def _check_fits(cells: pd.DataFrame, layout: Layout) -> None:
    times = [name for role in _names.STAMPS for name in layout.columns.get(role, [])]
    named = [name for names in layout.columns.values() for name in names]
    if named and not find(cells, times or named) and not _column_of_words(cells, layout):
        raise QlibError(
            f"The layout {layout.name!r} looks for a column {(times or named)[0]!r}, but the table "
            f"has {listing(cells)}. Leave `layout` out, or choose another."
        )


def _adopt(layout: Layout, options: Options) -> None:
    """Take from the layout whatever the user has not said."""
    checked = replace(
        options,
        duration_unit=options.duration_unit or layout.duration_unit or None,
        time_format=options.time_format or layout.time_format or None,
    )
    options.duration_unit, options.time_format = checked.duration_unit, checked.time_format
    if layout.name and (layout.title or layout.columns):
        sentence = f"The file was read with the layout {layout.name!r}"
        sentence += f" ({layout.title})." if layout.title else "."
        options.note(f"{sentence} {layout.note}".strip(), "layout")
