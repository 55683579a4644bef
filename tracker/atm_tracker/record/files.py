"""Files that stay readable whenever their writer dies."""

import os
import sys
import time
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_HEADER_BYTES = 256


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
    """Replace a file's contents in one step."""
    scratch = path.with_suffix(".tmp")
    scratch.write_bytes(data)
    for _ in range(20):
        with suppress(PermissionError):  # Windows refuses while a reader has the file open.
            scratch.replace(path)
            return
        time.sleep(0.05)
    scratch.replace(path)


def try_lock(file: FileIO, *, shared: bool = False) -> bool:
    """Lock an open file until it is closed. The system lifts the lock if the process dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
