"""Files that stay readable whenever their writer dies."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from io import FileIO
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

_HEADER_BYTES = 256
_MAGIC = np.lib.format.magic(1, 0) + (_HEADER_BYTES - 10).to_bytes(2, "little")
_TRIES, _PAUSE_S = 20, 0.05  # while another program has a file
T = TypeVar("T")


class Folder:
    """A new record's folder, wherever it is moved and whatever the working directory becomes.

    Windows has no handles on folders, but lets none with open files be moved or removed.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.path.mkdir(parents=True, exist_ok=True)
        self._handle = os.open(self.path, os.O_RDONLY) if os.open in os.supports_dir_fd else None

    def open(self, name: str, mode: str) -> FileIO:
        return FileIO(
            self._name(name), mode, opener=partial(os.open, mode=0o666, dir_fd=self._handle)
        )

    def holds(self, name: str, file: FileIO) -> bool:
        """Whether `file` is still the one of this name."""
        if self._handle is None:
            return True
        try:
            return os.path.samestat(os.stat(name, dir_fd=self._handle), os.fstat(file.fileno()))
        except FileNotFoundError:
            return False

    def rename(self, name: str, new_name: str) -> None:
        handle = self._handle
        os.replace(self._name(name), self._name(new_name), src_dir_fd=handle, dst_dir_fd=handle)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._name(name), dir_fd=self._handle)

    def close(self) -> None:
        if self._handle is not None:
            os.close(self._handle)

    def _name(self, name: str) -> str:
        return str(self.path / name) if self._handle is None else name


class AppendedFile:
    """A new file to which each append happens whole or not at all."""

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder, self.name = folder, name
        self._file, self._size = folder.open(name, "x"), 0

    def is_there(self) -> bool:
        return self._folder.holds(self.name, self._file)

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

    def __init__(self, folder: Folder, name: str, dtype: np.dtype[Any]) -> None:
        super().__init__(folder, name)
        self.dtype, self.rows, self._descr = dtype, 0, str(dtype.descr)
        try:
            self.append(self._header())
        except OSError:
            self.close()
            folder.remove(name)
            raise

    def extend(self, rows: NDArray[Any]) -> None:
        self.append(rows.view(np.uint8).data)
        self.rows += len(rows)
        self._file.seek(0)
        self._file.write(self._header())

    def replace_last(self, row: NDArray[Any]) -> None:
        self._file.seek(self._size - row.nbytes)
        self._file.write(row.tobytes())

    def _header(self) -> bytes:
        text = f"{{'descr': {self._descr}, 'fortran_order': False, 'shape': ({self.rows},)}}"
        return (_MAGIC + text.encode()).ljust(_HEADER_BYTES - 1) + b"\n"


def replace_file(folder: Folder, name: str, data: bytes) -> None:
    """Replace a file's contents in one step. Read it with `read_replaced`.

    Windows refuses while any program has the file open. The contents then stay beside it, as .new.
    """
    scratch, whole = (str(Path(name).with_suffix(suffix)) for suffix in (".tmp", ".new"))
    folder.remove(scratch)
    try:
        with closing(AppendedFile(folder, scratch)) as file:
            file.append(data)
        _retry(lambda: folder.rename(scratch, whole), PermissionError)
    except OSError:
        folder.remove(scratch)
        raise
    with suppress(PermissionError):
        _retry(lambda: folder.rename(whole, name), PermissionError)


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
