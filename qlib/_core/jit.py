"""How every hot loop is compiled.

No kernel uses fastmath. With it, a kernel loaded from the cache can round differently from one
just compiled, and a seed would no longer give the same draws on every run and worker.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from qlib._core.kernel_cache import cache_for

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiler(cached: bool = True, **options: Any) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        # No kernel is passed around as a C function, and that wrapper is slow to compile.
        common: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        compiled = numba.njit(**common, **options)(function)
        if cached and compiled is not function:  # as it is under NUMBA_DISABLE_JIT
            compiled._cache = cache_for(function)
        return cast(Function, compiled)

    return decorate


kernel = _compiler()
"""Cached on disk, run without the GIL, and dividing by zero as NumPy does."""

inlined = _compiler(inline="always")
"""A small helper pasted into its callers, which spares the reference counts on its arrays."""

leaf = _compiler(_nrt=False)
"""A kernel that allocates nothing, and would spend longer counting references than working."""

inner = _compiler(cached=False, _nrt=False, no_cpython_wrapper=True)
"""A `leaf` that only kernels may call, never Python. It compiles sooner, and is cached in them."""


def in_python(compiled: Function) -> Function:
    """A kernel's own source as a plain function, for arguments that numba cannot compile."""
    return getattr(compiled, "py_func", compiled)
