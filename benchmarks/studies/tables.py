"""Run the studies that yield a table, and print each as Markdown."""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import qlib

Table = Iterator[tuple[Any, ...]]


def print_tables(*studies: Callable[[], Table]) -> None:
    """Print the studies named on the command line, or all. A table's first row is its heading."""
    warnings.simplefilter("ignore", qlib.QlibWarning)
    for study in studies:
        if study.__name__ in (sys.argv[1:] or [study.__name__]):
            for index, row in enumerate(study()):
                print(f"| {' | '.join(map(str, row))} |", flush=True)
                if index == 0:
                    print("|---" * len(row) + "|")
            print()
