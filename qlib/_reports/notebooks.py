"""Finding the notebooks, in a checkout or in an installed wheel, and copying them out."""

import ast
from pathlib import Path
from typing import Any

from qlib._core.errors import QlibError, one_of
from qlib._core.files import PathLike, atomic


def folder() -> Path:
    """Where the lessons are; the reports are in its `reports` folder."""
    package = Path(__file__).parents[1]
    shipped = package / "_notebooks"
    return shipped if shipped.is_dir() else package.parent / "notebooks"


def open_report(name: PathLike) -> Any:
    """One of qlib's reports by name, or the user's own by its path."""
    import jupytext  # slow to import

    path = Path(name).expanduser()
    if path.suffix not in (".ipynb", ".py"):
        known = {file.stem: file for file in sorted(folder().glob("reports/*.py"))}
        path = known[one_of("report", str(name), known)]
    try:
        return jupytext.read(path)
    except (OSError, ValueError) as error:
        raise QlibError(f"Cannot read the notebook {path}: {error}") from error


def parameter_lines(notebook: Any) -> dict[str, str]:
    """Each parameter's name, and the line that gives its default and its meaning."""
    lines = {}
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", ()):
            source = cell.source.splitlines()
            for statement in ast.parse(cell.source).body:
                match statement:
                    case ast.Assign([ast.Name(name)]) | ast.AnnAssign(ast.Name(name)):
                        lines[name] = "\n".join(source[statement.lineno - 1 : statement.end_lineno])
    return lines


def copy_notebooks(destination: PathLike) -> int:
    """Copy every notebook pair into a folder, never over a user's edits; return how many files."""
    root = folder()
    patterns = ("*.py", "*.ipynb", "reports/*.py", "reports/*.ipynb")
    files = {
        Path(destination, file.relative_to(root)).expanduser(): file.read_bytes()
        for pattern in patterns
        for file in root.glob(pattern)
    }
    for target, content in files.items():
        if target.is_file() and target.read_bytes() != content:
            raise QlibError(
                f"{target} exists and differs, so nothing was copied. Use a new folder."
            )
    for target, content in files.items():
        with atomic(target) as scratch:
            scratch.write_bytes(content)
    return len(files)
