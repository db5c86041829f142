"""numba's cache on disk, made safe against upgrades and against having nowhere to write.

numba keys a compiled kernel on its own file. But the kernel holds copies of its callees, and of
constants, from other files, so it would go on running their old code after they changed. Here the
key is a digest of the kernel's file and of every file of the package that it imports, directly
or not.
"""

import ast
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, config


def cache_for(function: Callable[..., Any]) -> Any:
    """The cache for a kernel; one that keeps nothing if there is no folder to write to."""
    try:
        return _Cache(function)
    except RuntimeError:  # numba's way of saying that every locator declined
        return caching.NullCache()


def source_digest(module: str) -> str:
    """A digest of a module's source, and of all that it imports from its own package."""
    package = sys.modules[module.partition(".")[0]]
    root = Path(str(package.__file__)).parents[1]
    digests: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in digests:
            digests[name], imported = _read(root, name)
            waiting += imported
    return hashlib.sha256(b"".join(digests[name] for name in sorted(digests))).hexdigest()


def _file(root: Path, module: str) -> Path | None:
    stem = root.joinpath(*module.split("."))
    return next(filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py")), None)


@cache
def _read(root: Path, module: str) -> tuple[bytes, list[str]]:
    """A module's digest, and the modules of its own package that it imports."""
    file = _file(root, module)
    source = file.read_bytes() if file else b""
    package = module.partition(".")[0]
    imported = [name for name in _imports(root, source) if name.partition(".")[0] == package]
    return hashlib.sha256(source).digest(), imported


def _imports(root: Path, source: bytes) -> Iterator[str]:
    # A kernel sees only its module's globals, so imports inside functions do not matter.
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom) and statement.module:
            for alias in statement.names:
                inner = f"{statement.module}.{alias.name}"
                yield inner if _file(root, inner) else statement.module


class _Locator(caching._CacheLocator):
    """Where a kernel is kept: in NUMBA_CACHE_DIR, beside its source, or in the user's cache."""

    def __init__(self, function: Any, file: str, folder: Path, digest: str) -> None:
        self._py_file, self._folder, self._digest = file, folder, digest
        self._line = function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator | None":
        digest = source_digest(py_func.__module__)
        # In a shared folder each version has its own place, so installations can live together.
        shared = Path("qlib", f"{py_func.__module__}-{digest[:16]}")
        chosen = vars(config)["CACHE_DIR"]
        folders = [Path(chosen) / shared] if chosen else []
        folders.append(Path(py_file).parent / "__pycache__")
        user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        for folder in (*folders, Path(user_cache) / shared):
            with suppress(OSError):
                locator = cls(py_func, py_file, folder, digest)
                locator.ensure_cache_path()
                return locator
        return None

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> str:
        return self._digest

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Implementation(caching.CompileResultCacheImpl):
    _locator_classes: Any = (_Locator,)


class _Cache(caching.FunctionCache):
    """A cache whose own troubles, a damaged entry or a full disk, cost only a compilation."""

    _impl_class = _Implementation

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged or outdated entry can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)
