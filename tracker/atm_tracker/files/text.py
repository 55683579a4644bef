"""Read a text file however an editor or a spreadsheet saved it."""

import codecs
from pathlib import Path

from atm_tracker.base.errors import InputError

UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_UNKNOWN = {code: UNREADABLE for code in range(128, 256) if code not in (0xA0, 0xB5)}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text, with "\\n" line ends. It may be UTF-8, UTF-16 or UTF-32.

    In any other encoding, what is beyond ASCII comes back as `UNREADABLE`.
    """
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            data = file.read(max_bytes + 1) if size <= max_bytes else b""
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if max(size, len(data)) > max_bytes:
        raise InputError(f"{path}: the file is larger than the limit of {max_bytes / 1e6:g} MB.")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        # Some Windows code page, and the file does not say which. The micro sign is worth a guess.
        text = data.decode("latin-1").translate(_UNKNOWN)
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as plain text in UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if head.count(0) > len(head) / 3:  # UTF-16 without its mark: every other byte is zero
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"
