"""The 16 user registers, through which a block goes to the sequencer and comes back.

    register   to the sequencer       back from it
    0          the job                the receipt, written last
    1          the carrier            the carrier
    2          -                      a checksum of the rule's registers
    3 to 15    the rule's registers   32 outcomes each; the last shot is bit 0 of register 3

The job is one word, so that it takes only one of the sequencer's 15 registers. From bit 0 up, it
has the probe's phase, the dwell flag, the number of shots left and a ticket.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atm_tracker.base.arrays import Bytes, Ints
from atm_tracker.base.errors import BackendError
from atm_tracker.control.base import State
from atm_tracker.control.real_time import PHASE, REGISTERS, RealTimeController

JOB, CARRIER, CHECKSUM, DATA, SIZE = 0, 1, 2, 3, 16
MAX_SHOTS = 32 * (SIZE - DATA)
DWELL, ONE_LEFT, _ONE_TICKET = 1 << 9, 1 << 10, 1 << 19
LEFT = _ONE_TICKET - ONE_LEFT
_TICKETS = 4095
_WORD = 2**32


@dataclass(frozen=True, eq=False)
class Job:
    """`shots` shots of `controller` from `state`. A `dwell` skips the program's rule."""

    controller: RealTimeController
    state: State
    shots: int
    dwell: bool
    number: int

    @property
    def _word(self) -> int:
        ticket = 1 + self.number % _TICKETS
        phase = int(self.state.words[PHASE])
        return ticket * _ONE_TICKET + self.shots * ONE_LEFT + self.dwell * DWELL + phase

    @property
    def receipt(self) -> int:
        """What the job word has become once every shot was played."""
        return self._word + self.shots * (1 - ONE_LEFT)

    def request(self) -> list[int]:
        """All the user registers before the block."""
        words = [self._word, self.state.carrier, 0, *self._registers(self.state)]
        return [word % _WORD for word in words] + [0] * (SIZE - len(words))

    def replay(self, reply: Sequence[int]) -> tuple[Ints, Bytes, Bytes, State]:
        """Each shot's carrier, probe and outcome, and the new state, from the user registers.

        Raises `BackendError` unless the sequencer ended in the state that its outcomes lead to.
        """
        words = [word % _WORD for word in reply]
        if words[JOB] != self.receipt:
            raise BackendError(
                f"a block of {self.shots} shots is missing: its receipt is {self.receipt}, "
                f"but the sequencer shows {words[JOB]}"
            )
        bits = np.unpackbits(np.array(words[DATA:], "<u4").view(np.uint8), bitorder="little")
        outcome = bits[: self.shots][::-1].copy()
        carrier, probe, state = self.controller.replay(self.state, outcome)
        checksum = 0
        for value in self._registers(state):
            checksum = (3 * checksum + value) % _WORD
        for what, found, expected in (
            ("carrier", words[CARRIER], state.carrier),
            ("checksum of the rule's registers", words[CHECKSUM], checksum),
        ):
            if found != expected:
                raise BackendError(
                    f"mismatch after {self.shots} shots: the {what} is {found} on the sequencer, "
                    f"but {expected} by the Python rule"
                )
        return carrier, probe, outcome, state

    def _registers(self, state: State) -> list[int]:
        return [int(word) for word in state.words[REGISTERS:][: len(self.controller.registers)]]
