"""The numba settings that all kernels share."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])


def _is_writable(folder: Path) -> bool:
    probe = folder / f"probe-{os.getpid()}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.write_bytes(b"")
    except OSError:
        return False
    with suppress(OSError):
        probe.unlink()
    return True


def _choose_cache() -> None:
    """Move numba's cache to the user's own folder, if it cannot be written where it would be.

    numba finds that out with `tempfile`, which on Windows retries a denied write 2³¹ times.
    """
    settings: Any = numba.config
    if _is_writable(Path(settings.CACHE_DIR or Path(__file__).with_name("__pycache__"))):
        return
    home = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    folder = Path(home or os.path.expanduser("~/.cache"), "atm-tracker")  # noqa: PTH111 (no raise)
    chosen = str(folder) if _is_writable(folder) else tempfile.mkdtemp(prefix="atm-tracker-")
    settings.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = chosen


_choose_cache()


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


_LEAN = {"_nrt": False, "fastmath": {"contract"}, "error_model": "numpy"}


def lean_kernel(function: F) -> F:
    """A `kernel` that makes no array, and so need not count references to each row it takes."""
    return cast(F, numba.njit(cache=True, nogil=True, **_LEAN)(function))


def summing_kernel(function: F) -> F:
    """A lean kernel whose sums may be reordered, which vectorises them."""
    options = _LEAN | {"fastmath": {"contract", "reassoc", "nsz"}}
    return cast(F, numba.njit(cache=True, nogil=True, **options)(function))


def kernel_part(function: F) -> F:
    """A function that only lean kernels call. It is compiled and cached with them."""
    return cast(F, register_jitable(**_LEAN)(function))
