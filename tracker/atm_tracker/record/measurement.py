"""How a stretch of the user's is stored: as one event, whose message is its label."""

from typing import Any

import msgspec

KIND = "measurement"
MAX_CHANGES = 20_000
COLUMNS = {
    "label": "O",
    "start_s": "f8",
    "stop_s": "f8",
    "start_unix_s": "f8",
    "stop_unix_s": "f8",
    "frequency_hz": "f8",
    "detuning_hz": "f8",
    "detuning_sigma_hz": "f8",
    "rms_detuning_hz": "f8",
    "keep": "?",
    "reason": "O",
}
"""The table's own, with their types."""


class Stored(msgspec.Struct, frozen=True):
    """The event's data. Times are on the shots' clock."""

    start_s: float
    stop_s: float
    values: dict[str, Any]
    used: list[tuple[float, float | None]] = []
    """From each time on: the user's frequency, or None while the tracker had the qubit.

    It is empty if there were more than `MAX_CHANGES`. Of a forecast it has the mean.
    """
    tones: list[tuple[float, float, float]] = []
    """Those of a forecast that was followed: frequency, amplitude, and phase in degrees."""
    tones_at_s: float = 0.0
    raised: str = ""
    """The exception that ended the body."""
