"""What the tracker says about itself: its status, and events."""

from typing import Any, Literal

import msgspec

LockState = Literal["searching", "locked", "lost", "held", "fault"]


class Event(msgspec.Struct, frozen=True):
    """Something that happened during a run."""

    kind: str
    """"lock" (data: state), "command" (data: command and its arguments), "gap" or "warning"."""
    shot: int
    """The number of the first shot to which it applies."""
    time_s: float
    """On the shots' clock."""
    unix_time_s: float
    message: str
    data: dict[str, Any] = {}


class Health(msgspec.Struct, frozen=True, kw_only=True):
    """The readout and the edge, as the check shots see them."""

    contrast: float | None = None
    """1 − false_up − false_down. Like the next three, None until the check shots can tell."""
    false_up: float | None = None
    """The share of ones in the check shots that should leave the spin down."""
    false_down: float | None = None
    """The share of zeros in those that should flip it, whether pulse or readout failed."""
    edge_width_hz: float | None = None
    """S as the near check shots see it: widened by dephasing, drive and the tracking error."""


class _Evidence(Health, frozen=True, kw_only=True):
    confirmed_to: int | None = None
    """The number of the first shot for which later evidence has yet to come."""


class Status(_Evidence, frozen=True):
    """The tracker at the end of a block."""

    state: LockState
    reason: str
    carrier_hz: float
    """The estimate of the Larmor frequency. During a search, the last good one."""
    gain_hz: float
    """The mean step of the carrier in the last block of tracking."""
    outcome_rate: float
    """The share of ones in the last few hundred shots."""
    shots: int
    locked_shots: int
    time_s: float
    """The last shot's time stamp."""
    last_shot_locked: bool
    """Unlike `state`, this still tells how tracking ended once the tracker is held."""
    interruptions: int
    """How often the state has left "locked"."""
