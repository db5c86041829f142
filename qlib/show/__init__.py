"""What notebooks and reports show: sentences, tables, notes and the figures that CI checks."""

from qlib._core.words import chance, interval, number
from qlib.show._checking import key_figures, ranges, verify
from qlib.show._display import credit, misfits, notes, provenance, save, set_aside, table, text
from qlib.show._reading import reading

__all__ = [
    "chance",
    "credit",
    "interval",
    "key_figures",
    "misfits",
    "notes",
    "number",
    "provenance",
    "ranges",
    "reading",
    "save",
    "set_aside",
    "table",
    "text",
    "verify",
]
