"""Why there is no lock. The search goes by the kind, and the text is for the user alone."""

from enum import Enum, auto
from typing import NamedTuple


class Kind(Enum):
    NO_RESONANCE = auto()
    BAND_EDGE = auto()
    NEIGHBOUR = auto()
    INVERTED = auto()
    SWAPPED = auto()
    REVERSED = auto()
    READS_ZERO = auto()
    READS_ONE = auto()
    READS_RANDOM = auto()
    LOW_CONTRAST = auto()
    FALLEN_CONTRAST = auto()
    SECOND_LINE = auto()
    FAST_NOISE = auto()
    CHECKS_WRONG = auto()
    CHECKS_REVERSED = auto()
    UNBALANCED = auto()


OF_THE_READOUT = frozenset(
    {
        Kind.INVERTED,
        Kind.REVERSED,
        Kind.READS_ZERO,
        Kind.READS_ONE,
        Kind.READS_RANDOM,
        Kind.LOW_CONTRAST,
        Kind.FALLEN_CONTRAST,
    }
)
"""The qubit may be where it was, and show there once the readout is back."""


class Trouble(NamedTuple):
    kind: Kind
    text: str


def kind_of(trouble: Trouble | None) -> Kind | None:
    return trouble.kind if trouble else None
