"""A report's files in the output folder: what they are called, and how they are replaced.

The executed notebook beside a page is the report's record. Its metadata name the input that the
report was made from, and the other files that belong to it.
"""

import ast
import hashlib
import itertools
import json
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from qlib._core.files import PathLike, write_errors_explained

# A file's name may have 255 bytes, and must hold three parts, a number and an ending.
_LONGEST_PART = 70


class Origin(NamedTuple):
    """What a report was made from.

    Attributes:
        file: The input's path from the output folder, so that the two can move together.
        sha256: Of the input's content, by which a file that has merely moved is known.
        queue: The value of the `by` column, in a batch.
    """

    file: str | None = None
    sha256: str | None = None
    queue: str | None = None

    @classmethod
    def of(cls, data: PathLike | None, queue: str | None, folder: Path) -> "Origin":
        """The origin of a report on `data` that is written into `folder`."""
        if not isinstance(data, str | os.PathLike):
            return cls(queue=queue)
        path, digest = Path(data).expanduser().resolve(), None
        if path.is_file():
            with suppress(OSError), path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        with suppress(ValueError):  # there is no relative path to another drive
            path = Path(os.path.relpath(path, folder.resolve()))
        return cls(path.as_posix(), digest, queue)

    def replaces(self, earlier: "Origin", folder: Path) -> bool:
        """Whether this is the same input: at the same path, or moved here with its content."""
        gone = earlier.file is not None and not (folder / earlier.file).exists()
        moved = gone and self.sha256 is not None and self.sha256 == earlier.sha256
        return self.queue == earlier.queue and (self.file == earlier.file or moved)


def plain_name(notebook: PathLike, data: PathLike | None, queue: str | None = None) -> str:
    """The name that a report has unless one made from another input has it already."""
    parts = [Path(notebook).stem]
    parts += [] if data is None else [Path(str(data).removesuffix(".gz")).stem]
    parts += [] if queue is None else [queue or "blank"]
    return "-".join(_shortened(re.sub(r"[^\w-]+", "_", part)) for part in parts)


def _shortened(part: str) -> str:
    encoded = part.encode()
    if len(encoded) <= _LONGEST_PART:
        return part
    digest = hashlib.sha256(encoded).hexdigest()[:8]
    return f"{encoded[: _LONGEST_PART - len(digest) - 1].decode(errors='ignore')}_{digest}"


def own_page(wanted: Path, origin: Origin) -> Path:
    """This input's earlier page, or else the first free one of `wanted`, `wanted`-2 and so on."""
    numbered = re.compile(rf"{re.escape(wanted.stem)}(-\d+)?")
    records = sorted(wanted.parent.glob(f"{wanted.stem}*.ipynb"), key=lambda path: path.stem)
    for record in records:
        earlier = _origin_of(record, origin) if numbered.fullmatch(record.stem) else None
        if earlier is not None and origin.replaces(earlier, wanted.parent):
            return record.with_suffix(".html")
    pages = (wanted.with_stem(f"{wanted.stem}-{number}") for number in itertools.count(2))
    return next(
        page for page in itertools.chain([wanted], pages) if not page.with_suffix(".ipynb").exists()
    )


def read_record(record: Path) -> dict[str, Any]:
    """An executed notebook as plain values; an empty one if it is missing or damaged."""
    with suppress(OSError, ValueError):
        found = json.loads(record.read_text("utf-8"))
        if isinstance(found, dict) and {"metadata", "cells"} <= found.keys():
            return found
    return {"metadata": {}, "cells": []}


def _origin_of(record: Path, asking: Origin) -> Origin | None:
    notebook = read_record(record)
    if "qlib_origin" in notebook["metadata"]:
        return Origin(**notebook["metadata"]["qlib_origin"])
    if "qlib_files" not in notebook["metadata"]:
        return None
    # qlib 0.1 kept the input's path only among the parameters, and its queue only in the name.
    for cell in notebook["cells"]:
        found = re.search(r'^data = (".*")$', "".join(cell["source"]), re.M)
        if found and "injected-parameters" in cell["metadata"].get("tags", ()):
            path = Origin.of(ast.literal_eval(found[1]), None, record.parent).file
            return Origin(path, None, asking.queue)
    return Origin()


def publish(executed: Any, files: Mapping[str, Path], wanted: Path, origin: Origin) -> Path:
    """Put a report in place, whole or not at all, and return its page.

    Args:
        executed: The executed notebook.
        files: The page and the saved results, by the ending that each is to have, such as ".html".
    """
    import nbformat  # slow to import

    folder = wanted.parent
    with write_errors_explained(wanted):
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder), tempfile.TemporaryDirectory(prefix=".qlib-", dir=folder) as name:
            page = own_page(wanted, origin)
            staged, record = Path(name), page.with_suffix(".ipynb")
            names = [page.stem + ending for ending in files]
            for target, source in zip(names, files.values(), strict=True):
                shutil.copyfile(source, staged / target)
            results = [target for target in names if target != page.name]
            executed.metadata.update(qlib_files=results, qlib_origin=origin._asdict())
            nbformat.write(executed, staged / record.name)
            for file in staged.iterdir():
                with file.open("rb+") as written:
                    os.fsync(written.fileno())
            listed = read_record(record)["metadata"].get("qlib_files", ())
            earlier = [file.name for file in folder.glob(f"{page.stem}.*") if file.name in listed]
            _swap(folder, staged, [record.name, *results, page.name], earlier)
    return page


def _swap(folder: Path, staged: Path, new: list[str], earlier: list[str]) -> None:
    """Move the earlier files out and the `new` ones in, and undo it all on any failure.

    The page, last of `new`, leaves first and arrives last. So even if the power fails halfway, no
    page is left beside another run's results.
    """
    (kept := staged / "earlier").mkdir()
    leaving = [
        name for name in dict.fromkeys([*reversed(new), *earlier]) if (folder / name).is_file()
    ]
    moves = [(folder / name, kept / name) for name in leaving]
    moves += [(staged / name, folder / name) for name in new]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                target.replace(source)
        raise


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Let one run at a time write into the folder. The system frees the lock if we die."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)
