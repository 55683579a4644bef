"""The numba settings that all kernels share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, cache on disk, and release the GIL while running.

    numba checks only the kernel's own file for changes. After editing a kernel that another
    file's kernel calls, delete the caller's `__pycache__`.
    """
    jit = numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
    return cast(F, jit(function))


def inlined(function: F) -> F:
    """A piece of a kernel that has to vanish into its caller's inner loop."""
    return cast(F, numba.njit(inline="always", cache=True)(function))
