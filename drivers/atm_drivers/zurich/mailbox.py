"""The 16 user registers, through which a state goes to the sequencer and its outcomes come back.

    register   at the start              while it plays
    0          the job word              the same. At the end, the receipt
    1          the carrier               a checksum of the state, once a lap and at the end
    2          the limit                 the limit, which the host moves on as it reads
    3 to 15    the rest of the state     a ring of words

A word of the ring is a 1, the lap's parity, and 29 outcomes with the oldest first. So one read
tells whether it is new. As 29 is odd, the slow write falls on both probes in turn.

The job word is the shot's `SHOT_COUNT`, with the position in its free bits, so they take only one
of the sequencer's 15 registers. The program ends when the position reaches the limit. So it never
overwrites a word that the host has not read, and falls quiet if the host dies.
"""

from collections.abc import Sequence

import numpy as np

from atm_drivers.sequencer.shot import FREE, Shot
from atm_tracker.driver_api import BackendError, RealTimeController, State

JOB, CARRIER, LIMIT, DATA, SIZE = 0, 1, 2, 3, 16
CHECKSUM = CARRIER
SLOTS, PER_WORD = SIZE - DATA, 29
MAX_SHOTS = SLOTS * PER_WORD
# The position: the shots in the present word, its slot, and the lap. It wraps around at WRAP.
SHOT, SLOT, LAP, WRAP = FREE, 32 * FREE, 512 * FREE, 1 << 29
DONE = 1 << 30
"""The job word is a receipt with this bit. No shot is played from such a word."""
_WORD = 2**32
_READINGS = 3  # One is no snapshot, so it can mix registers from before and after a write.


class Job:
    """One run of the program, from `state`. The host hands each reading of the registers to `read`.

    `after` is the job before it, so that what that one left behind cannot pass for news.
    A `followed` program heeds no limit. It writes its position with each word.
    """

    per_word, entry_bits = PER_WORD, 1

    def __init__(
        self,
        shot: Shot,
        controller: RealTimeController,
        state: State,
        shots: int,
        after: "Job | None" = None,
        *,
        followed: bool = False,
    ) -> None:
        self._shot, self._controller, self._state = shot, controller, state
        self.followed, self.capacity = followed, SLOTS * self.per_word
        self._lap: int = (after._lap + after.allowed // self.capacity + 4) & ~1 if after else 2
        self.allowed: int = min(shots, self.capacity)
        """The highest limit so far, in shots."""
        self.count = self.verified = 0
        """The shots that were read, and those of them that a checksum has confirmed."""
        self.outcomes: list[int] = []
        """For the caller to take away."""
        self.ended = False
        self.last_played: int | None = None
        self._due: tuple[int, int] | None = None  # a lap's end, and its checksum
        self._doubts = 0
        carrier, job, *rest = self._values(state, 0)
        words = [job, carrier, self.position(self.allowed), *rest]
        self.request = [word % _WORD for word in words] + [0] * (SIZE - len(words))

    @property
    def in_doubt(self) -> bool:
        """Whether the last reading contradicted the rule."""
        return self._doubts > 0

    def position(self, shots: int) -> int:
        """After this many shots. As a limit, `position(count)` stops it within two shots."""
        word = max(shots - 1, 0) // self.per_word
        lap, slot = divmod(word, SLOTS)
        return (
            (self._lap + lap) * LAP + slot * SLOT + (shots - word * self.per_word) * SHOT
        ) % WRAP

    def extend(self, shots: int) -> int | None:
        """A new limit on the way to `shots` in all, if the ring has room for one."""
        # The next lap must not end while this one's checksum is in doubt.
        free = self._due[0] - self.per_word if self._due else self.count
        if self.ended or (allowed := min(shots, free + self.capacity)) <= self.allowed:
            return None
        self.allowed = allowed
        return self.position(allowed)

    def read(self, registers: Sequence[int], running: bool) -> None:
        """Raises `BackendError` once several readings in a row contradict the Python rule."""
        doubt = self._read([word % _WORD for word in registers], running)
        self._doubts = self._doubts + 1 if doubt else 0
        if self._doubts == _READINGS:
            raise BackendError(doubt)

    def _read(self, words: list[int], running: bool) -> str:
        done, reached = words[JOB] & DONE, self._shots_at(words[JOB])
        if self.followed:
            if reached > self.count + self.capacity:
                return (
                    f"outcomes were overwritten: the program had played {reached:,} tracking shots "
                    f"when the host had read {self.count:,}, and the registers hold {self.capacity}"
                )
        elif not done and words[JOB] != self.request[JOB]:
            return f"user register {JOB} was overwritten with {words[JOB]}"
        elif done and not self.count <= reached <= self.allowed:
            return f"a block of {self.allowed} shots is missing: its receipt is another job's"
        while (outcomes := self._word(words, self.per_word)) is not None:
            self._accept(outcomes)
            if self.count % self.capacity == 0:
                self._due = self.count, self._checksum(self._state, self.count)
        if done and running and not self.followed:
            return ""  # Its last rest is still playing.
        if done:
            return self._end(words, reached)
        if self._due:
            if words[CHECKSUM] != self._due[1]:
                return self._mismatch(*self._due, words[CHECKSUM])
            self.verified, self._due = self._due[0], None
        stopped = not (running or self.followed)
        return f"the sequencer stopped after {self.count} shots, with no receipt" * stopped

    def _end(self, words: list[int], reached: int) -> str:
        rest = reached - self.count
        outcomes = self._word(words, rest, last=True) if rest else []
        if outcomes is None:
            return f"the last {rest} of {reached} outcomes are missing"
        state, _ = self._replay(outcomes)
        if words[CHECKSUM] != (checksum := self._checksum(state, reached, DONE)):
            return self._mismatch(reached, checksum, words[CHECKSUM])
        self._accept(outcomes)
        self.verified, self.ended = reached, True
        return ""

    def _word(self, words: list[int], length: int, *, last: bool = False) -> list[int] | None:
        """The next outcomes, if the ring has a new word with this many."""
        lap, slot = divmod(self.count // self.per_word, SLOTS)
        word, bits = words[DATA + slot], self.entry_bits
        # In the first lap a slot starts with part of the state, which may look like anything.
        stale = not (lap or last) and word == self.request[DATA + slot]
        if stale or not 0 < length <= self.per_word or word >> length * bits != 2 + lap % 2:
            return None
        return [(word >> place * bits) % 2**bits for place in reversed(range(length))]

    def _accept(self, entries: list[int]) -> None:
        if entries:
            self._state, self.last_played = self._replay(entries)
            self.outcomes += [entry >> self.entry_bits - 1 for entry in entries]
            self.count += len(entries)

    def _replay(self, entries: list[int]) -> tuple[State, int | None]:
        """The state after the next entries, and where the last was played if that is known."""
        trace = self._controller.trace(self._state, np.array(entries, np.uint8))
        return trace.state, int(trace.played[-1]) if entries else None

    def _shots_at(self, job: int) -> int:
        """The nearest count of shots that has this position."""
        laps, near = WRAP // LAP, self.count // self.capacity
        lap = near + (job // LAP - self._lap - near + laps // 2) % laps - laps // 2
        return lap * self.capacity + job % LAP // SLOT * self.per_word + job % SLOT // SHOT

    def _values(self, state: State, shots: int, done: int = 0) -> list[int]:
        carrier, shot_count, *rest = self._shot.values(self._controller, state)
        return [carrier, shot_count + self.position(shots) + done, *rest]

    def _checksum(self, state: State, shots: int, done: int = 0) -> int:
        checksum = 0
        for value in self._values(state, shots, done):
            checksum = (3 * checksum + value) % _WORD
        return checksum

    @staticmethod
    def _mismatch(shots: int, expected: int, found: int) -> str:
        return (
            f"mismatch after {shots} shots: the checksum of the carrier and the rule's registers "
            f"is {found} on the sequencer, but {expected} by the Python rule"
        )
