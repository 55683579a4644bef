"""What a back end needs to know of a controller."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numba import types

from atm_tracker.base.arrays import Floats, Ints
from atm_tracker.base.grid import Grid
from atm_tracker.pulses.probe import Probe

# The first words of every state: the next shot's carrier and probe, and the uncertainty in Hz.
CARRIER, PROBE, SIGMA = 0, 1, 2
KERNEL = types.void(types.int64, types.CPointer(types.int64), types.CPointer(types.float64))
Steps = Generator[tuple[int, int], int, None]


@dataclass(frozen=True, eq=False)
class State:
    """All that a controller remembers. Its kernel updates both arrays in place."""

    words: Ints
    floats: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def carrier(self) -> int:
        return int(self.words[CARRIER])

    def copy(self) -> "State":
        return State(self.words.copy(), self.floats.copy())


class Controller(ABC):
    """Turns one outcome into the next carrier and probe.

    `probes[0]` is the configured pulse and `probes[1]` its mirror. The lock test reads only those
    two, and expects both equally often if `mirrored`, else only the first.
    """

    grid: Grid
    probes: tuple[Probe, ...]
    mirrored: bool = True
    reports_sigma: bool = False

    @abstractmethod
    def start(self, carrier: int) -> State:
        """The state before the first shot at `carrier`."""

    @property
    @abstractmethod
    def kernel(self) -> Any:
        """One step as a `numba.cfunc` of signature `KERNEL`: (outcome, words, floats)."""

    def steps(self, state: State) -> Steps:
        """Step on the host: yields (carrier, probe) and is sent the outcome.

        `state` is up to date once the generator is closed.
        """
        step, words = self.kernel.ctypes, state.words
        pointers = (
            words.ctypes.data_as(step.argtypes[1]),
            state.floats.ctypes.data_as(step.argtypes[2]),
        )
        while True:
            step((yield words.item(CARRIER), words.item(PROBE)), *pointers)
