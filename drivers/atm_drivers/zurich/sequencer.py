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
from atm_tracker.driver_api import Ints, kernel

_MAX_INSTRUCTIONS = 100_000  # from one pulse to the next


class SequencerFault(Exception):
    """The program did something that has no defined result."""


@dataclass(slots=True)
class Pulse:
    """One entry of the command table as it was played, and what happened until the next."""

    entry: int
    oscillators: Mapping[int, float]
    """The frequency over the sample clock, of each that the program has set."""
    ready: int
    """When the sequencer had first nothing more to compute since the last outcome."""
    start: int
    end: int
    executed: int
    """The instructions since the program's start."""
    gate_opened: int | None
    gate_closed: int | None = None
    marked: int | None = None
    """When the readout's marker went high."""
    read: int | None = None
    source: int | None = None
    """The address from which the outcome was read."""


class Sequencer:
    """`start` it, and `advance` it in time. In between, the host may use `user_registers`."""

    def __init__(self, code: list[Instruction]) -> None:
        self._code, self._array = code, np.array(code, dtype=np.int64)

    def start(
        self,
        user_registers: Sequence[int],
        lengths: Mapping[int, int],
        answer: Callable[[Pulse], int],
    ) -> None:
        """`lengths` has the samples of each table entry, and `answer` gives a pulse's outcome."""
        self.user_registers = list(user_registers)
        self.oscillators: dict[int, float] = {}
        self._lengths, self._answer = lengths, answer
        self._memory = dict.fromkeys(map(int, Address), 0)
        self._pulse: Pulse | None = None
        self._ready: int | None = None
        self._gate_opened: int | None = None
        # Nothing is known of a register that the program has not written.
        self._registers = np.array([0, *[0x5A5A_5A5A] * 15], dtype=np.int64)
        self._counter = self._executed = self._waited = self._played = self._marker = 0

    def advance(self, until: float) -> bool:
        """Run up to this time. Returns whether the program has ended."""
        registers, counter, executed = self._registers, self._counter, self._executed
        while True:
            counter, executed = _compute(self._array, registers, counter, executed)
            if executed - (self._pulse.executed if self._pulse else 0) > _MAX_INSTRUCTIONS:
                raise SequencerFault("the program loops without playing a pulse")
            kind, a, b, c = self._code[counter]
            now = executed * CYCLE + self._waited
            if now > until or kind == op.END:
                self._counter, self._executed = counter, executed
                return now <= until
            if kind == op.ST:
                self._store(b, registers.item(a), now)
            elif kind == op.WVFS:
                self._played = max(self._played, now) + registers.item(b) + c
            elif kind == op.WWVF:
                self._ready = self._ready or now
                self._waited += max(self._played - CYCLE - now, 0)
            elif kind == op.LD:
                registers[a] = signed(self.user_registers[b]) if b < 16 else self._read(b, now)
            elif kind == op.WVFET:
                self._play(registers.item(a) if a else b, now, executed)  # R0 marks a constant.
            elif kind == op.SSR:
                raise SequencerFault("a negative number is shifted right")
            counter, executed = counter + 1, executed + 1

    def _play(self, entry: int, now: int, executed: int) -> None:
        if entry not in self._lengths:
            raise SequencerFault(f"the command table has no entry {entry}")
        start, ready = max(self._played, now), self._ready or now
        self._played = end = start + self._lengths[entry]
        gate = self._gate_opened if self._marker & 2 else None
        self._pulse = Pulse(entry, self.oscillators, ready, start, end, executed, gate)

    def _read(self, address: int, now: int) -> int:
        if not (pulse := self._pulse) or pulse.read is not None:
            raise SequencerFault("an outcome is read with no pulse before it")
        pulse.read, pulse.source, self._ready = now, address, None
        # Digital trigger 2 is bit 3 of its word.
        return self._answer(pulse) << (3 if address == Address.TRIGGER else 0)

    def _store(self, address: int, value: int, now: int) -> None:
        if address < 16:
            self.user_registers[address] = value % 2**32
            return
        self._memory[address] = value
        if address == Address.WAIT:
            self._waited += value * CYCLE
        elif address == Address.TRIGGER:
            rising, falling, self._marker = value & ~self._marker, self._marker & ~value, value
            if rising & 2:
                self._gate_opened = now
            if self._pulse and falling & 2:
                self._pulse.gate_closed = now
            if self._pulse and rising & 1:
                self._pulse.marked = now
        elif address in (Address.SWEEP_COMMIT, Address.HDAWG_COMMIT):
            if self._memory[Address.SWEEP_INDEX] < 0:
                raise SequencerFault("a step below zero is set")
            if self._pulse and now < self._pulse.end:
                raise SequencerFault("the frequency changes during a pulse")
            index = value // 8 if address == Address.HDAWG_COMMIT else value
            frequency = self._frequency_word(address) / WORD_STEPS
            self.oscillators = self.oscillators | {index: frequency}  # Pulses keep the old ones.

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
