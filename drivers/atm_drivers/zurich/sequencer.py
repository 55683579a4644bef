"""A model of the sequencer that runs a compiled listing.

An instruction takes one cycle. Playback is queued, and `wwvf` waits until the queue is empty.
Times count samples of the instrument's clock from the start of the program.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from atm_drivers.zurich import listing as op
from atm_drivers.zurich.listing import Address, Instruction, signed
from atm_drivers.zurich.plan import CYCLE, WORD_STEPS
from atm_tracker.base.arrays import Ints
from atm_tracker.base.jit import kernel

_MAX_INSTRUCTIONS = 100_000  # from one pulse to the next
_MAX_PULSES = 10_000


class SequencerFault(Exception):
    """The program did something that has no defined result."""


@dataclass(slots=True)
class Pulse:
    """One entry of the command table as it was played, and what happened until the next."""

    entry: int
    oscillator: float
    """The frequency over the sample clock."""
    queued: int
    start: int
    end: int
    executed: int
    """The instructions since the program's start."""
    marked: int | None = None
    """When the marker went high."""
    read: int | None = None
    source: int | None = None
    """The address from which the outcome was read."""


class Sequencer:
    """After `run`, `pulses` and `duration` tell what was played."""

    def __init__(self, code: list[Instruction]) -> None:
        self._code, self._array = code, np.array(code, dtype=np.int64)
        self.pulses: list[Pulse] = []
        self.duration = 0

    def run(
        self,
        user_registers: Sequence[int],
        lengths: Mapping[int, int],
        answer: Callable[[Pulse], int],
    ) -> list[int]:
        """Run the program to its end, and return the user registers.

        `lengths` has the samples of each table entry, and `answer` gives a pulse's outcome.
        """
        self._lengths, self._answer = lengths, answer
        self._memory = dict.fromkeys(map(int, Address), 0)
        self._memory.update(enumerate(map(signed, user_registers)))
        self._oscillator, self._played, self._marker = 0.0, 0, 0
        self.pulses = []
        # Nothing is known of a register that the program has not written.
        registers = np.array([0, *[0x5A5A_5A5A] * 15], dtype=np.int64)
        counter = executed = waited = last_pulse = 0
        while True:
            counter, executed = _compute(self._array, registers, counter, executed)
            if executed - last_pulse > _MAX_INSTRUCTIONS:
                raise SequencerFault("the program loops without playing a pulse")
            kind, a, b, c = self._code[counter]
            now = executed * CYCLE + waited
            if kind == op.ST:
                waited += self._store(b, registers.item(a), now)
            elif kind == op.WVFS:
                self._played = max(self._played, now) + registers.item(b) + c
            elif kind == op.WWVF:
                waited += max(self._played - CYCLE - now, 0)
            elif kind == op.LD:
                registers[a] = self._memory[b] if b < 16 else self._read(b, now)
            elif kind == op.WVFET:
                last_pulse = executed
                self._play(registers.item(a), now, executed)
            elif kind == op.SSR:
                raise SequencerFault("a negative number is shifted right")
            elif kind == op.END:
                self.duration = now
                return [self._memory[index] % 2**32 for index in range(len(user_registers))]
            counter, executed = counter + 1, executed + 1

    def _play(self, entry: int, now: int, executed: int) -> None:
        if entry not in self._lengths:
            raise SequencerFault(f"the command table has no entry {entry}")
        if len(self.pulses) >= _MAX_PULSES:
            raise SequencerFault(f"the program has not ended after {_MAX_PULSES:,} pulses")
        start = max(self._played, now)
        self._played = start + self._lengths[entry]
        self.pulses.append(Pulse(entry, self._oscillator, now, start, self._played, executed))

    def _read(self, address: int, now: int) -> int:
        if not self.pulses or self.pulses[-1].read is not None:
            raise SequencerFault("an outcome is read with no pulse before it")
        pulse = self.pulses[-1]
        pulse.read, pulse.source = now, address
        # Digital trigger 2 is bit 3 of its word.
        return self._answer(pulse) << (3 if address == Address.TRIGGER else 0)

    def _store(self, address: int, value: int, now: int) -> int:
        """Returns how long the sequencer then waits."""
        self._memory[address] = value
        if address == Address.WAIT:
            return value * CYCLE
        if address == Address.TRIGGER:
            if value & ~self._marker & 1 and self.pulses:
                self.pulses[-1].marked = now
            self._marker = value
        elif address in (Address.SWEEP_COMMIT, Address.HDAWG_COMMIT):
            if value or self._memory[Address.SWEEP_INDEX] < 0:
                raise SequencerFault("another oscillator is set, or a step below zero")
            if self.pulses and now < self.pulses[-1].end:
                raise SequencerFault("the frequency changes during a pulse")
            self._oscillator = self._frequency_word(address) / WORD_STEPS
        return 0

    def _frequency_word(self, commit: int) -> int:
        def joined(low: int, high: int) -> int:
            return (self._memory[high] << 32) + self._memory[low] % 2**32

        if commit == Address.HDAWG_COMMIT:
            return joined(Address.HDAWG_LOW, Address.HDAWG_HIGH)
        start = joined(Address.START_LOW, Address.START_HIGH)
        step = joined(Address.STEP_LOW, Address.STEP_HIGH)
        return start + self._memory[Address.SWEEP_INDEX] * step


@kernel
def _compute(code: Ints, r: Ints, counter: int, executed: int) -> tuple[int, int]:
    """Run the arithmetic and the jumps, up to the next instruction that is neither."""
    for _ in range(_MAX_INSTRUCTIONS + 1):
        kind, a, b, c = code[counter, 0], code[counter, 1], code[counter, 2], code[counter, 3]
        if kind > op.BRGZ or (kind == op.SSR and r[a] < 0):
            break
        counter, executed = counter + 1, executed + 1
        if kind >= op.BRZ:
            if r[a] == 0 if kind == op.BRZ else r[a] != 0 if kind == op.BRNZ else r[a] > 0:
                counter = b
            continue
        if kind == op.ADDI:
            result = r[b] + c
        elif kind == op.ADDR:
            result = r[a] + r[b]
        elif kind == op.SUBR:
            result = r[a] - r[b]
        elif kind == op.ANDI:
            result = r[b] & c
        elif kind == op.ANDR:
            result = r[a] & r[b]
        elif kind == op.ORI:
            result = r[b] | c
        elif kind == op.ORR:
            result = r[a] | r[b]
        elif kind == op.XNORI:
            result = ~(r[b] ^ c)
        else:
            result = r[a] << 1 if kind == op.SSL else r[a] >> 1
        r[a] = np.int32(result)
    return counter, executed
