"""How a notebook stays true when it is run again: its ranges, its claims and its key figures."""

import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.key_figures import MIME_TYPE, as_figure, to_json
from qlib._core.words import number
from qlib.show._display import notes, table, text


def key_figures(figures: Mapping[str, Any]) -> None:
    """Show a notebook's headline answers, and record them for CI and `qlib report --check`.

    Args:
        figures: By name: posterior draws, which give their mean and its Monte Carlo error; a
            `qlib.Estimate`; or a number or text, which must come out the same on every run.
    """
    kept = {str(name): as_figure(name, given) for name, given in figures.items()}
    rows = [(name, *_written(figure)) for name, figure in kept.items()]
    frame = pd.DataFrame(rows, columns=["key figure", "value", "Monte Carlo error"])
    table(frame, index=False, attached={MIME_TYPE: to_json(kept)})


def _written(figure: Any) -> tuple[str, str]:
    if isinstance(figure, str):
        return figure, "–"
    value = f"{figure.value:,.0f}" if figure.value.is_integer() else number(figure.value, 4)
    return value, number(figure.error, 2) if figure.error else "–"


def ranges(parameters: Mapping[str, Any], /, **allowed: Any) -> None:
    """State the values for which a lesson holds, and refuse any other.

    Args:
        parameters: The notebook's `globals()`.
        allowed: For each parameter, a list of its choices, or a pair (least, most). A pair of
            whole numbers allows only whole numbers, and (least, most, count) asks for a list of
            that many. For any other rule, a pair of its words and whether it holds.
    """
    stated = []
    for name, limits in allowed.items():
        value = parameters[name]
        if isinstance(limits, list):
            rule, fits = "one of " + ", ".join(map(repr, limits)), value in limits
        elif isinstance(limits[0], str):
            rule, fits = limits
        else:
            rule, fits = _numbers(value, *limits)
        if not fits:
            raise QlibError(
                f"This lesson holds for {name}: {rule}. It was given {value!r}; choose a value in "
                "that range."
            )
        stated.append(f"`{name}` {rule.removeprefix('whole numbers ')}")
    sentence = f"You can run this lesson again with {'; '.join(stated)}."
    text(sentence.replace("{", "{{").replace("}", "}}"))


def _numbers(value: Any, least: float, most: float, count: int | None = None) -> tuple[str, bool]:
    """The rule for a number, or for a list of `count` numbers, and whether the value keeps it."""
    whole = isinstance(least, int) and isinstance(most, int)
    rule = f"{'whole numbers ' * whole}from {least:,.10g} to {most:,.10g}"
    kind = numbers.Integral if whole else numbers.Real

    def within(item: Any) -> bool:
        is_number = isinstance(item, kind) and not isinstance(item, bool)
        return is_number and least <= float(item) <= most

    if count is None:
        return rule, within(value)
    listed = isinstance(value, list | tuple | np.ndarray) and len(value) == count
    return f"a list of {count} values {rule}", listed and all(map(within, value))


def verify(holds: Any, sentence: str) -> None:
    """Hold a notebook to a claim. If it fails, a reader sees the `sentence` and the run goes on.

    With the environment variable QLIB_VERIFY set to 1, as when CI runs the default parameters, a
    failure raises instead: there it means that the library or the lesson is wrong.
    """
    if bool(np.all(holds)):
        return
    if os.environ.get("QLIB_VERIFY") == "1":
        raise AssertionError(sentence)
    notes([sentence])
