"""How the file was read, which every report states before it gives an answer."""

import html

import pandas as pd

from qlib.logs._summary import summarise
from qlib.show._display import _display


def reading(log: pd.DataFrame) -> None:
    """Show what a row of the file is, the columns' roles, the period, totals and rows set aside.

    It is what `qlib inspect` prints. `show.set_aside` gives the reader's notes and the rows' cells.
    """
    lines = summarise(log).lines()
    items = "".join(
        f"<li><strong>{label}:</strong> {html.escape(line)}</li>" for label, line in lines.items()
    )
    _display(
        f'<p>How the data was read:</p><ul class="qlib-reading">{items}</ul>',
        "\n".join(f"{label}: {line}" for label, line in lines.items()),
    )
