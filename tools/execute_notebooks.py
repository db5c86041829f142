"""Execute notebook sources (all, or those named) and write the executed half of each pair."""

import base64
import os
import sys
import time
from pathlib import Path

import jupytext
import nbformat
from papermill.exceptions import PapermillExecutionError

from qlib._core.files import atomic
from qlib._reports.execute import execute

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def lacks_data(notebook: Path) -> bool:
    """Whether a notebook uses public data that is not at hand. Tests never download any."""
    return "datasets." in notebook.read_text("utf-8") and not os.environ.get("QLIB_DATA")


def refresh(source: Path) -> None:
    """Rewrite the .ipynb beside `source`, with fresh outputs."""
    done = execute(jupytext.read(source, fmt="py:percent"))
    done.metadata["jupytext"] = {"formats": "ipynb,py:percent", "notebook_metadata_filter": "-all"}
    with atomic(source.with_suffix(".ipynb")) as scratch:
        nbformat.write(done, scratch)
    for cell in done.cells:
        if "readme-figure" in cell.metadata.get("tags", ()):
            picture = next(out.data["image/png"] for out in cell.outputs if "image/png" in out.data)
            (NOTEBOOKS.parent / "docs" / "forecast.png").write_bytes(base64.b64decode(picture))


def main(names: list[str]) -> int:
    os.environ.update(QLIB_PROGRESS="0", QLIB_VERIFY="1")
    everything = sorted([*NOTEBOOKS.glob("*.py"), *NOTEBOOKS.glob("reports/*.py")])
    failed = 0
    for source in [Path(name).with_suffix(".py") for name in names] or everything:
        if lacks_data(source):
            print(f"{source.name}: skipped, as it needs public data (see docs/data.md)")
            continue
        began = time.perf_counter()
        try:
            refresh(source)
            print(f"{source.name}: {time.perf_counter() - began:.0f} s")
        except PapermillExecutionError as error:
            print(f"{source.name}: failed\n{error}", file=sys.stderr)
            failed = 1
    return failed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
