"""The vendor's compiler, and getting a shot into the sequencer's 15 registers."""

import re
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import Any

import zhinst.core

from atm_drivers.sequencer.shot import lower_shot
from atm_drivers.sequencer.source import first_line
from atm_drivers.zurich.listing import section
from atm_drivers.zurich.plan import ZurichLayout
from atm_drivers.zurich.seqc import Writer
from atm_drivers.zurich.settings import oscillator_index
from atm_tracker.driver_api import Checks, InputError, RealTimeController

_REGISTERS = 15


@dataclass(frozen=True, eq=False)
class Binary:
    source: str
    elf: bytes
    wave_memory: float
    """The fraction that is in use."""

    @property
    def listing(self) -> str:
        return section(self.elf, ".asm").decode("utf-8", errors="replace")

    @property
    def instructions(self) -> int:
        return len(section(self.elf, ".text")) // 4


class Rejected(InputError):
    """The compiler's complaint about the `line`-th line of `source`, or about no line if 0."""

    def __init__(self, message: str, source: str) -> None:
        super().__init__(f"the vendor's compiler says: {message}")
        found = re.search(r"line: (\d+)", message)
        self.line, self.source = int(found[1]) if found else 0, source
        self.out_of_registers = "free registers" in message


@dataclass(frozen=True)
class Compiler:
    plan: ZurichLayout
    options: str
    invert: bool

    def compile(self, source: str, sequencer: str = "sg") -> Binary:
        zurich = self.plan.zurich
        extra: dict[str, Any] = {"samplerate": self.plan.clock_hz} if zurich.hdawg else {}
        extra |= {"sequencer": sequencer} if zurich.device == "SHFQC" else {}
        index = zurich.channel if sequencer == "sg" else 0
        try:
            elf, info = zhinst.core.compile_seqc(
                source, zurich.device, self.options, index, **extra
            )
        except RuntimeError as error:
            raise Rejected(str(error).strip(), source) from None
        memory = info.get("wavemem", {})
        if memory.get("exceedsFpgaMemory"):
            raise InputError(
                f"zurich.sample_rate: the waveforms take {memory['fpgaMemoryUsed']:.0%} of the "
                "memory. Choose a lower rate."
            )
        if info.get("messages"):  # It pads a waveform or a wait with no more than a warning.
            raise Rejected(info["messages"].strip(), source)
        return Binary(source, bytes(elf), memory.get("fpgaMemoryUsed", 0.0))

    def fit(
        self, controller: RealTimeController, text: Callable[[Writer], str]
    ) -> tuple[Writer, Binary]:
        """As the Python reads, or else with one operation a line, which takes fewer registers."""
        writer = self._writer(controller, flat=False)
        if len(writer.shot.persistent) > _REGISTERS:  # Nor could the user registers bring them all.
            raise Rejected("it has run out of free registers", "")
        try:
            return writer, self.compile(text(writer))
        except Rejected as error:
            if not error.out_of_registers:
                raise
        writer = self._writer(controller, flat=True)
        return writer, self.compile(text(writer))

    def refusal(self, controller: RealTimeController, error: Rejected) -> InputError:
        """Trace a complaint about the tracker's own program back to a line of the Python rule."""
        place = first_line(controller.rule.function)
        blamed = "".join(error.source.splitlines()[error.line - 1 : error.line])
        places = self._writer(controller, flat=True).places
        there = places.get("".join(blamed.partition("//")[1:]), place)
        reason = self.shortage(controller) if error.out_of_registers else str(error)
        return (there if there.file == place.file else place).refusal(reason)

    def _writer(self, controller: RealTimeController, *, flat: bool) -> Writer:
        shot = lower_shot(controller, reuse=False, flat=flat)
        oscillator = oscillator_index(self.plan.zurich, self.options)
        return Writer(self.plan, shot, invert=self.invert, oscillator=oscillator)

    def shortage(
        self, controller: RealTimeController, timed: Callable[[Writer], str] | None = None
    ) -> str:
        """Says what would fit, which is found by trying. `timed` writes a user's program."""
        tones, checks = controller.tones, controller.checks

        def most_tones(checks: Checks) -> int:
            """Minus one if the rule does not even fit alone."""
            smaller = copy(controller)
            for count in range(len(tones), -1, -1):
                smaller.tones, smaller.checks = tones[:count], checks
                with suppress(Rejected):
                    self.fit(smaller, timed or Writer.program)
                    return count
            return -1

        as_set, unchecked = most_tones(checks), most_tones(Checks()) if checks.every else -1
        remedies = [f"It fits with {as_set} of controller.tones"] * (as_set >= 0)
        if unchecked > as_set:
            share = f" and {unchecked} of controller.tones" * (unchecked < len(tones))
            remedies.append(f"It fits with lock.check_every = 0{share}, so with no check shots")
        takers = f"the tracker takes {4 + bool(checks.every)}" + ", each tone 2" * bool(tones)
        takers += ", the time 1, your program 1 for each variable or `repeat`" * bool(timed)
        return (
            f"the sequencer runs out of registers. It has {_REGISTERS}: {takers}, "
            f"the rule keeps "
            f"{len(controller.registers)}, and the rest must hold its local variables and the "
            "parts of an expression. "
            + (". ".join(remedies) or "Use fewer at a time, or pack flags into one")
        )
