"""What notebooks and reports show: sentences, tables, notes and the figures that CI checks."""

from qlib._core.words import chance, interval, number
from qlib.show._display import notes, provenance, save, set_aside, table, text
from qlib.show._reading import reading

__all__ = [
    "chance",
    "interval",
    "notes",
    "number",
    "provenance",
    "reading",
    "save",
    "set_aside",
    "table",
    "text",
]
