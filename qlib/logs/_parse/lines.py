"""Lines that are not whole: cut short, left inside a quotation, or short of tabs."""

import csv

import pandas as pd

CUT_SHORT = "the line is cut short"


def cut_short(short: dict[int, int], whole: pd.DataFrame) -> list[int]:
    """Which rows have lost their ends, of those that have only `short[row]` cells.

    Some programs leave out a row's last cells when they are empty. Short rows are then common, or
    no `whole` row ends in an empty cell; and nothing is lost if the others leave those cells empty.
    """
    filled = (whole.head(10_000) != "").mean().to_numpy(float, na_value=0)
    share = len(short) / (len(short) + len(whole))
    if share >= 0.2 or (len(short) > 3 and share >= 0.01 and filled[-1] == 1):
        return []
    return [row for row, cells in short.items() if (filled[cells:] > 0.5).any()]


def close_quotes(data: bytes, separator: str, width: int) -> tuple[bytes, list[int]]:
    """Close each quotation that a line leaves open, where a whole row follows on the next line.

    Also returns the numbers of those rows, from 1. A cell that truly has several lines is left
    alone, and so is a file in which more than a tenth of the lines would need this.
    """
    lines = data.split(b"\n")
    mended, inside, run_on = [], False, 0
    for position, line in enumerate(lines[:-1]):
        run_on += inside
        if not line.count(b'"') % 2:
            continue
        if inside:
            inside = False
        elif _cell_count(line, separator) is None:
            following = lines[position + 1]
            inside = bool(following) or position + 2 < len(lines)
            if not inside or _cell_count(following, separator) == width > 1:
                lines[position], inside = line + b'"', False
                mended.append(position + 1 - run_on)
    return (b"\n".join(lines), mended) if 0 < 10 * len(mended) <= len(lines) else (data, [])


def _cell_count(line: bytes, separator: str) -> int | None:
    """None if the line is no row by itself."""
    try:
        return len(next(csv.reader([line.decode()], delimiter=separator, strict=True), []))
    except csv.Error:
        return None


def with_tabs(data: bytes) -> bytes:
    """Put back the tabs of a file that has spaces here and there in their place."""
    top = [line for line in data[: 1 << 16].split(b"\n")[:200] if line]
    width = len(top[0].split()) if top else 0
    # That is safe only if no cell has a space of its own, or is empty.
    plain = sum(len(line.split()) == width for line in top) > 0.9 * len(top)
    tabbed = width > 1 and any(line.count(b"\t") == width - 1 for line in top)
    # In some months of the Technion bank's log, no line near the top need have all its tabs.
    bank = width > 1 and b"vru_exit" in top[0].split() and b"arrival" not in top[0].split()
    if not (bank or (plain and tabbed)) or data.count(b"\t") == (width - 1) * data.count(b"\n"):
        return data
    lines = data.split(b"\n")
    for position, line in enumerate(lines):
        if line.count(b"\t") != width - 1 and len(words := line.split()) == width:
            lines[position] = b"\t".join(words)
    return b"\n".join(lines)
