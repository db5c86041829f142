"""One column of cells as text or as numbers. Arrow does the work, so no cell becomes an object."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qlib._core.errors import QlibError
from qlib.logs._options import Options

TEXT = pd.ArrowDtype(pa.large_string())

BLANKS = (
    "",
    "-",
    "--",
    "–",
    "—",
    ".",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nan",
    "nat",
    "none",
    "null",
    r"\n",
)
_SPELLINGS = pa.array(
    {form for word in BLANKS for form in (word, word.upper(), word.title())} | {"NaN", "NaT"},
    pa.large_string(),
)
# Far beyond any time, length or count, and small enough that no change of unit overflows.
_LARGEST = 1e100
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_VALUE = re.compile(
    r"""[-+−]?(\d+|\d{1,3}([ ,.'\xa0\u202f]\d{3})+)?([.,]\d+)?(?<=\d)\.?(e[-+]?\d+)?  # a number
    | ([a-z]{3,9},?\ )?                                          # or a weekday and
      (\d{1,4}[-/.]\d\d?[-/.]\d{1,4} | \d\d?[-\ /.]+[a-z]{3,9}[-\ /.,]+\d{2,4}
        | [a-z]{3,9}\.?\ \d\d?,?\ \d{4})                         # a date, with perhaps
      (,?[\ T]+\d\d?:\d\d(:\d\d([.,]\d+)?)?(\s?[ap]\.?m\.?)?\ ?(z|utc|gmt|[-+][\d:]+)?)?  # its time
    | -?(\d+\ days?,?\ )?\d+:\d\d[\d:.]*(\s?[ap]\.?m\.?)?(\ ?[-–]\ ?[\d:]+)?   # or a clock
    """,
    re.VERBOSE | re.IGNORECASE,
)


class Parsed(NamedTuple):
    """Floats, NaN where a cell is blank or could not be read; `unreadable` marks the latter."""

    values: np.ndarray
    unreadable: np.ndarray


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a time, and so not like a heading."""
    return len(cell) < 60 and bool(_VALUE.fullmatch(cell))


def is_numeric(column: pd.Series) -> bool:
    """Whether a column is stored as numbers."""
    return column.dtype.kind in "iuf"


def text(column: pd.Series) -> pa.Array:
    """A column as trimmed text, null where a cell is empty or says that it is."""
    if column.dtype != TEXT:
        column = column.astype("string[pyarrow]")
    cells = pa.chunked_array(pa.array(column)).cast(pa.large_string()).combine_chunks()
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(cells, _SPELLINGS), None, cells)


def sample(column: pd.Series, size: int = 200) -> list[str]:
    """Up to `size` filled cells as text, from all along the column."""
    step = max(1, len(column) // size)
    cells = text(column.iloc[::step]).drop_null()
    if step > 1 and len(cells) < size // 10:
        cells = text(column.dropna()).drop_null()
    return plain_characters(cells[:size]).to_pylist()


def flags(mask: pa.Array) -> np.ndarray:
    """An Arrow mask as a NumPy one, False where null."""
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def floats(cells: pa.Array) -> np.ndarray:
    """Cells that hold plain numbers, as floats; NaN where null or empty."""
    if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
        cells = pc.if_else(pc.equal(cells, ""), None, cells)
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)


def distinct(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The distinct cells with a null after them, and each cell's position among these."""
    encoded = cells.dictionary_encode()
    values = pa.concat_arrays([encoded.dictionary, pa.nulls(1, cells.type)])
    return values, encoded.indices.fill_null(len(values) - 1).to_numpy()


def plain_characters(cells: pa.Array) -> pa.Array:
    """Cells with full-width digits, unusual spaces and true minus signs made ordinary."""
    if pc.all(pc.string_is_ascii(cells)).as_py() is not False:
        return cells
    values, codes = distinct(cells)
    plain = [cell and unicodedata.normalize("NFKC", cell) for cell in values.to_pylist()]
    return pc.replace_substring(pa.array(plain, cells.type), "−", "-").take(codes)


def numbers(column: pd.Series, options: Options) -> Parsed:
    """A column of numbers, with either decimal mark and any separator of thousands."""
    if is_numeric(column):
        values = column.to_numpy(float, na_value=np.nan, copy=True)
        filled = ~np.isnan(values)
    else:
        cells = text(column)
        filled = flags(cells.is_valid())
        if not _all_digits(cells):
            cells = _with_decimal_points(plain_characters(cells), column, options)
        try:
            values = floats(cells)
        except pa.ArrowInvalid:
            values = floats(pc.if_else(pc.match_substring_regex(cells, _PLAIN), cells, None))
    values[abs(values) > _LARGEST] = np.nan
    return Parsed(values, filled & np.isnan(values))


def _all_digits(cells: pa.Array) -> bool:
    """Whether every filled cell is digits alone. This is many times faster than a pattern."""
    return bool(pc.all(pc.ascii_is_decimal(cells)).as_py())


def _with_decimal_points(cells: pa.Array, column: pd.Series, options: Options) -> pa.Array:
    if _decimal_mark(cells, column, options) == "comma":
        cells = _ungrouped(cells, r"[. ']", ",")
        return pc.replace_substring(cells, ",", ".")
    return _ungrouped(cells, "[, ']", r"\.")


def _ungrouped(cells: pa.Array, separator: str, mark: str) -> pa.Array:
    pattern = rf"^[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+({mark}\d+)?$"
    grouped = pc.match_substring_regex(cells, pattern)
    if not pc.any(grouped).as_py():
        return cells
    return pc.if_else(grouped, pc.replace_substring_regex(cells, separator, ""), cells)


def _decimal_mark(cells: pa.Array, column: pd.Series, options: Options) -> str:
    """Settle from the whole column whether 1,234 or 1.234 is about one or about a thousand."""
    if options.decimal:
        return options.decimal

    def count(pattern: str) -> int:
        return pc.sum(pc.match_substring_regex(cells, pattern)).as_py() or 0

    def surely_decimal(mark: str, other: str) -> int:
        odd_tail = rf"\d*{mark}(\d{{1,2}}|\d{{4,}})"
        odd_head = rf"(0?|\d{{4,}}|[\d{other} ']+[{other} ']\d{{3}}){mark}\d+"
        many_others = rf"\d+({other}\d{{3}}){{2,}}"
        return count(rf"^[-+]?({odd_tail}|{odd_head}|{many_others})([eE][-+]?\d+)?$")

    separator = column.attrs.get("separator")
    commas = count(",")
    if not commas and separator != ";":
        return "point"
    for_point, for_comma = surely_decimal(r"\.", ","), surely_decimal(",", r"\.")
    if for_point or for_comma:
        options.decimal_seen = "comma" if for_comma > for_point else "point"
        return options.decimal_seen
    doubtful = pc.match_substring_regex(cells, r"^[-+]?\d+[.,]\d{3}$")
    if not pc.any(doubtful).as_py():
        return "point"
    if count(r"^\d+$"):
        # Among whole numbers, a mark that always has three digits after it groups thousands...
        if bool(commas) == (separator != ";"):
            options.decimal_seen = "point" if commas else "comma"
            return options.decimal_seen
    elif separator == ";" or not commas:
        # ...and with no whole number beside it, it is a decimal mark.
        return options.decimal_seen or ("comma" if commas else "point")
    first = int(flags(doubtful).argmax())
    raise QlibError(
        f"{cell_at(column, first)} could be a decimal or a number of thousands. Say which mark "
        'starts the decimals, with decimal="point" or decimal="comma".'
    )


def cell_at(column: pd.Series, position: int) -> str:
    """A cell and its place, for a message."""
    cell = str(column.iloc[position]).strip()[:60]
    return f"{cell!r} (row {column.index[position]:,}, column {column.name!r})"


def natural(column: pd.Series, *, label: bool = False) -> Any:
    """A file's column that we only pass on: as numbers if nothing is lost, otherwise as text.

    A `label` is never a float, which would make task 1.10 the same as task 1.1.
    """
    if column.dtype != TEXT:
        return column.array
    cells = text(column)
    # Leading zeros, plus signs and very long integers mark labels, such as telephone numbers.
    if not cells.null_count and _all_digits(cells):
        digits = pc.binary_length(cells)
        padded = pc.and_(pc.starts_with(cells, "0"), pc.greater(digits, 1))
        if pc.max(digits).as_py() <= 18 and not pc.any(padded).as_py():
            return cells.cast(pa.int64()).to_numpy()
    number = r"^-?(0|[1-9]\d{0,17})(\.\d+)?([eE][-+]\d+)?$"
    if column.attrs.get("separator") == ";":
        cells = pc.replace_substring(cells, ",", ".")
    if all(
        pc.all(pc.match_substring_regex(part, number), min_count=0).as_py()
        for part in (cells[:100], cells)
    ):
        with_point = pc.any(pc.match_substring_regex(cells, "[.eE]")).as_py()
        if not (cells.null_count or with_point):
            return cells.cast(pa.int64()).to_numpy()
        if not label and not pc.any(pc.match_substring_regex(cells, r"^-?\d{16}")).as_py():
            return floats(cells)
    cells = pc.utf8_trim_whitespace(pa.array(column))
    if pc.all(pc.is_in(cells, pa.array(["True", "False"], cells.type))).as_py():
        return flags(pc.equal(cells, "True"))
    return pc.if_else(pc.equal(cells, ""), None, cells).to_pandas().array
