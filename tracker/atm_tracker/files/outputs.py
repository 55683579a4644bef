"""Output files, which never replace what is there."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from atm_tracker.base.errors import InputError


def check_new(path: Path | None, flag: str, suffixes: tuple[str, ...]) -> None:
    """Refuse an output path before any work is done for it."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{flag}: {path} must end in {' or '.join(suffixes)}.")
    if path.exists():
        raise InputError(f"{flag}: {path} already exists. Give a new name, or delete it first.")


def check_unused(folder: Path) -> None:
    """Refuse a folder in which new results would overwrite, or mix with, something else."""
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"--out: {folder} already exists. Give a new or an empty folder.")
    except OSError as error:
        raise InputError(f"--out: {folder} cannot be used: {error.strerror}.") from None


@contextmanager
def create(path: Path) -> Iterator[BinaryIO]:
    """Open a new file, making its folder if need be. A write that fails leaves no half file."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("xb")
    except OSError as error:
        raise InputError(f"{path}: cannot be created: {error.strerror}.") from None
    try:
        with file:
            yield file
    except BaseException:
        path.unlink()
        raise
