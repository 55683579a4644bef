"""Compile a controller with the vendor's compiler, and check the result before it is uploaded."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import zhinst.core

from atm_drivers.sequencer.check import Mismatch, refusal
from atm_drivers.sequencer.shot import lower_shot
from atm_drivers.sequencer.source import first_line
from atm_drivers.zurich import seqc
from atm_drivers.zurich.check import Check, Findings
from atm_drivers.zurich.listing import UnknownInstruction, decode, section
from atm_drivers.zurich.plan import CYCLE, GRANULE, Plan
from atm_drivers.zurich.settings import oscillator_index
from atm_drivers.zurich.waves import command_table, sample_waves
from atm_tracker.base.arrays import Complexes
from atm_tracker.base.errors import InputError
from atm_tracker.config import Config
from atm_tracker.control.base import Controller
from atm_tracker.control.real_time import RealTimeController

# The made-up outcomes may miss the longest path, and a jump may take more than one cycle.
_RESERVE = 2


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


class Program:
    """All that is uploaded for one controller. Making one raises `InputError` if it is not right.

    `options` are the instrument's installed options.
    """

    def __init__(
        self, config: Config, plan: Plan, controller: Controller, options: str = ""
    ) -> None:
        if not isinstance(controller, RealTimeController):
            raise InputError(
                f"controller.kind: {config.controller.kind!r} needs floating point, which a Zurich "
                "Instruments sequencer lacks. Choose a real-time rule."
            )
        if controller.grid != plan.grid:
            raise InputError("loop: the controller's band or resolution is not the back end's.")
        self.plan, self.controller, self._options = plan, controller, options
        self._invert, swap = config.backend.invert_readout, config.backend.swap_sideband
        self._oscillator = oscillator_index(plan.zurich, options)
        self.shot = lower_shot(controller, reuse=False)
        self.writer = seqc.Writer(plan, self.shot, invert=self._invert, oscillator=self._oscillator)
        self.waves: Complexes = sample_waves(plan, controller.probes, swap_sideband=swap)
        self.table = command_table(plan)
        self.drive = self._compile(self.writer.program())
        qa = plan.zurich.readout == "qa"
        self.readout = self._compile(seqc.READOUT_PROGRAM, "qa") if qa else None
        self.warnings: list[str] = []
        self.findings: Findings | None = self._checked(self.drive, Check.program)
        if self.findings:
            self._check_timing(self.findings)

    @property
    def delay_s(self) -> float:
        """From the program's start to its first pulse."""
        return (self.plan.rest_samples + self.plan.lead_in_samples) / self.plan.clock_hz

    @property
    def period_s(self) -> float:
        """With the few instructions after each wait."""
        periods = self.findings.periods if self.findings else {self.plan.period_samples}
        return min(periods) / self.plan.clock_hz

    def busy_s(self, findings: Findings) -> float:
        """The least time from the end of the readout to the next pulse."""
        return _RESERVE * findings.cycles * CYCLE / self.plan.clock_hz + self.plan.settle_s

    def example(self, carrier: int | None) -> tuple[Binary, dict[str, Any]]:
        """The interleaved example and its command table, checked. See `Writer.piece`."""
        index = len(self.waves)
        own = {"index": index, "waveform": {"index": index}}
        binary = self._compile(self.writer.example(carrier))
        self._checked(binary, lambda check: check.example(carrier, seqc.EXAMPLE_ROUNDS))
        return binary, self.table | {"table": [*self.table["table"], own]}

    def _compile(self, source: str, sequencer: str = "sg") -> Binary:
        zurich = self.plan.zurich
        extra: dict[str, Any] = {"samplerate": self.plan.clock_hz} if zurich.hdawg else {}
        extra |= {"sequencer": sequencer} if zurich.device == "SHFQC" else {}
        index = zurich.channel if sequencer == "sg" else 0
        try:
            elf, info = zhinst.core.compile_seqc(
                source, zurich.device, self._options, index, **extra
            )
        except RuntimeError as error:
            raise self._explain(source, str(error).strip()) from None
        memory = info.get("wavemem", {})
        if memory.get("exceedsFpgaMemory"):
            raise InputError(
                f"zurich.sample_rate: the waveforms take {memory['fpgaMemoryUsed']:.0%} of the "
                "memory. Choose a lower rate."
            )
        if info.get("messages"):  # It pads a waveform or a wait with no more than a warning.
            raise self._explain(source, info["messages"].strip())
        return Binary(source, bytes(elf), memory.get("fpgaMemoryUsed", 0.0))

    def _explain(self, source: str, message: str) -> InputError:
        """Trace the compiler's complaint back to the line of the Python rule."""
        place = first_line(self.controller.rule.function)
        if found := re.search(r"line: (\d+)", message):
            blamed = "".join(source.splitlines()[int(found[1]) - 1 :][:1])
            there = self.writer.places.get("".join(blamed.partition("//")[1:]), place)
            place = there if there.file == place.file else place
        if "free registers" not in message:
            return place.refusal(f"the vendor's compiler says: {message}")
        return place.refusal("the sequencer runs out of registers")

    def _checked(self, binary: Binary, run: Callable[[Check], None]) -> Findings | None:
        compiler = f"zhinst-core {zhinst.core.__version__}"
        try:
            code = decode(binary.listing)
        except UnknownInstruction as reason:
            warning = f"the program from {compiler} cannot be checked: {reason}"
            if not self.plan.zurich.allow_unknown_opcodes:
                raise InputError(
                    f"zurich: {warning}. To upload it unchecked, set "
                    "zurich.allow_unknown_opcodes = true. The checksums are still compared."
                ) from None
            self.warnings = [warning]
            return None
        lengths = {
            entry["index"]: self.waves.shape[1] << entry["waveform"]["samplingRateDivider"]
            for entry in self.table["table"]
        }
        lengths[len(self.waves)] = seqc.EXAMPLE_SAMPLES
        check = Check(
            code, lengths, self.plan, self.shot, invert=self._invert, oscillator=self._oscillator
        )
        try:
            run(check)
        except Mismatch as reason:
            raise refusal(self.shot, f"the program from {compiler}", reason) from None
        return check.findings

    def _check_timing(self, findings: Findings) -> None:
        plan = self.plan
        if self.busy_s(findings) > plan.rest_samples / plan.clock_hz:
            raise plan.too_fast(self.busy_s(findings))
        period, *others = findings.periods
        if others or abs(period - plan.period_samples) > 4 * GRANULE:
            raise InputError(
                f"zurich: the compiled program's shot period is {sorted(findings.periods)} "
                f"samples, not {plan.period_samples}, so it is not uploaded."
            )
