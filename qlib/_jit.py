"""How every hot loop is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# These allow fused and vectorised sums but, unlike fastmath=True, keep infinities and NaN.
_REORDER = {"contract", "reassoc", "nsz", "arcp"}


def _compiler(**options: Any) -> Callable[[Function], Function]:
    compile_ = numba.njit(cache=True, nogil=True, error_model="numpy", **options)
    return cast(Callable[[Function], Function], compile_)


kernel = _compiler()
"""Cached on disk, run without the GIL, and dividing by zero as NumPy does."""

fast_kernel = _compiler(fastmath=_REORDER)
"""A `kernel` whose arithmetic may be reordered."""

inlined = _compiler(fastmath=_REORDER, inline="always")
"""A small helper pasted into its callers, which spares the reference counts on its arrays."""

leaf = _compiler(_nrt=False)
"""A kernel that allocates nothing, and would spend longer counting references than working."""

fast_leaf = _compiler(_nrt=False, fastmath=_REORDER)
"""A `leaf` whose arithmetic may be reordered."""
