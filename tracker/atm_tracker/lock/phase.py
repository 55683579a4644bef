"""The phases of the lock, and what leads from one to the next."""

from enum import Enum, auto


class Phase(Enum):
    SEARCHING = auto()
    PROVING = auto()
    """Tracking has started, and has yet to show its first lock."""
    LOCKED = auto()
    PAUSED = auto()
    """The lock has to be shown anew after a long pause."""
    LOST = auto()
    """An alarm is raised. The carrier may still catch up."""
    GIVEN_UP = auto()
    """It did not, so a search is due."""
    FAILED = auto()
    """A proof failed, so a search is due, and the loss has yet to be announced."""
    DISPROVED = auto()
    """As `FAILED`, where the check shots contradict what the search found. A scan is due."""


class Cause(Enum):
    """What ends a phase. A new search or a new start of tracking ends any."""

    SHOWN = auto()
    ALARM = auto()
    PAUSE = auto()
    GIVE_UP = auto()
    DISPROOF = auto()


SEARCH_DUE = frozenset({Phase.GIVEN_UP, Phase.FAILED, Phase.DISPROVED})
_TRANSITIONS = {
    (Phase.PROVING, Cause.SHOWN): Phase.LOCKED,
    (Phase.PROVING, Cause.GIVE_UP): Phase.FAILED,
    (Phase.PROVING, Cause.DISPROOF): Phase.DISPROVED,
    (Phase.LOCKED, Cause.ALARM): Phase.LOST,
    (Phase.LOCKED, Cause.PAUSE): Phase.PAUSED,
    (Phase.LOCKED, Cause.GIVE_UP): Phase.FAILED,
    (Phase.PAUSED, Cause.SHOWN): Phase.LOCKED,
    (Phase.PAUSED, Cause.GIVE_UP): Phase.FAILED,
    (Phase.LOST, Cause.SHOWN): Phase.LOCKED,
    (Phase.LOST, Cause.PAUSE): Phase.PAUSED,
    (Phase.LOST, Cause.GIVE_UP): Phase.GIVEN_UP,
}


def after(phase: Phase, cause: Cause) -> Phase:
    """The next phase. A cause that the table does not list leaves the phase as it is."""
    return _TRANSITIONS.get((phase, cause), phase)
