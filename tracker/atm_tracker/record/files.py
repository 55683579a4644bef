"""Files that stay readable whenever their writer dies."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

_HEADER_BYTES = 256
_TRIES, _PAUSE_S = 20, 0.05  # while another program has a file
T = TypeVar("T")


class AppendedFile:
    """A new file to which each append happens whole or not at all."""

    def __init__(self, path: Path) -> None:
        self._file, self._size = FileIO(path, "x"), 0

    def append(self, data: bytes | memoryview) -> None:
        view = memoryview(data)
        try:
            self._file.seek(self._size)
            while len(view):
                view = view[self._file.write(view) :]
        except OSError:
            self._file.truncate(self._size)
            raise
        self._size += len(data)

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


class AppendedArray(AppendedFile):
    """A .npy file that grows. The header counts rows only after they are written."""

    def __init__(self, path: Path, dtype: np.dtype[Any]) -> None:
        super().__init__(path)
        self.dtype, self.rows = dtype, 0
        try:
            self.append(self._header())
        except OSError:
            self.close()
            path.unlink()
            raise

    def extend(self, rows: NDArray[Any]) -> None:
        self.append(rows.view(np.uint8).data)
        self.rows += len(rows)
        self._file.seek(0)
        self._file.write(self._header())

    def _header(self) -> bytes:
        text = str({"descr": self.dtype.descr, "fortran_order": False, "shape": (self.rows,)})
        start = np.lib.format.magic(1, 0) + (_HEADER_BYTES - 10).to_bytes(2, "little")
        return (start + text.encode()).ljust(_HEADER_BYTES - 1) + b"\n"


def replace_file(path: Path, data: bytes) -> None:
    """Replace a file's contents in one step. Read it with `read_replaced`.

    Windows refuses while any program has the file open. The contents then stay beside it, as .new.
    """
    scratch, whole = path.with_suffix(".tmp"), path.with_suffix(".new")
    scratch.write_bytes(data)
    _retry(lambda: scratch.replace(whole), PermissionError)
    with suppress(PermissionError):
        _retry(lambda: whole.replace(path), PermissionError)


def read_replaced(path: Path) -> bytes:
    """The last contents that `replace_file` was given."""
    with suppress(FileNotFoundError, PermissionError):
        return path.with_suffix(".new").read_bytes()
    return _retry(path.read_bytes, PermissionError)


def try_lock(file: FileIO, *, shared: bool = False) -> bool:
    """Lock an open file until it is closed. The system lifts the lock if the process dies.

    Readers take the shared lock for an instant, so the writer waits for up to a second.
    """
    try:
        _retry(lambda: _lock(file, shared), BlockingIOError, 1 if shared else _TRIES)
    except OSError:
        return False
    return True


def _retry(act: Callable[[], T], refusal: type[OSError], tries: int = _TRIES) -> T:
    for _ in range(tries - 1):
        with suppress(refusal):
            return act()
        time.sleep(_PAUSE_S)
    return act()


if sys.platform == "win32":
    import ctypes
    import msvcrt
    from ctypes import wintypes

    _FAIL_AT_ONCE, _EXCLUSIVE = 1, 2
    _lock_file = ctypes.WinDLL("kernel32").LockFileEx  # msvcrt.locking has no shared lock.
    _lock_file.argtypes = [wintypes.HANDLE, *[wintypes.DWORD] * 4, wintypes.LPVOID]

    def _lock(file: FileIO, shared: bool) -> None:
        flags = _FAIL_AT_ONCE if shared else _FAIL_AT_ONCE | _EXCLUSIVE
        from_start = (ctypes.c_uint64 * 4)()  # an OVERLAPPED of zeros
        if not _lock_file(msvcrt.get_osfhandle(file.fileno()), flags, 0, 1, 0, from_start):
            raise BlockingIOError

else:
    import fcntl

    def _lock(file: FileIO, shared: bool) -> None:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
