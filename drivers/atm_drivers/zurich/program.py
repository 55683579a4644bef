"""Compile a controller with the vendor's compiler, and check the result before it is uploaded."""

import re
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any

import zhinst.core

from atm_drivers.sequencer.check import Mismatch, refusal
from atm_drivers.sequencer.run_ahead import require_real_time
from atm_drivers.zurich import seqc
from atm_drivers.zurich.check import Check, Findings
from atm_drivers.zurich.compiler import Binary, Compiler, Rejected
from atm_drivers.zurich.listing import UnknownInstruction, decode
from atm_drivers.zurich.plan import CYCLE, GRANULE, ZurichLayout
from atm_drivers.zurich.timed import TIMED_ROUNDS
from atm_drivers.zurich.waves import command_table, sample_waves
from atm_tracker.driver_api import Complexes, Config, Controller, InputError, hz

# The made-up outcomes may miss the longest path, and a jump may take more than one cycle.
_RESERVE = 2


class Program:
    """All that is uploaded for one controller. Making one raises `InputError` if it is not right.

    `options` are the instrument's installed options.
    """

    def __init__(
        self, config: Config, plan: ZurichLayout, controller: Controller, options: str = ""
    ) -> None:
        controller = require_real_time(config, controller, "a Zurich Instruments sequencer")
        if controller.grid != plan.grid:
            raise InputError("loop: the controller's band or resolution is not the back end's.")
        self.plan, self.controller, swap = plan, controller, config.backend.swap_sideband
        self._compiler = compiler = Compiler(plan, options, config.backend.invert_readout)
        self.waves: Complexes = sample_waves(plan, controller.probes, swap_sideband=swap)
        self.table = command_table(plan)
        try:
            self.writer, self.drive = compiler.fit(controller, seqc.Writer.program)
        except Rejected as error:
            raise compiler.refusal(controller, error) from None
        self.shot, qa = self.writer.shot, plan.zurich.readout == "qa"
        self.readout = compiler.compile(seqc.READOUT_PROGRAM, "qa") if qa else None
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
        binary = self._compiler.compile(self.writer.example(carrier))
        self._checked(binary, lambda check: check.example(carrier, seqc.EXAMPLE_ROUNDS))
        return binary, self.table | {"table": [*self.table["table"], own]}

    def timed_example(self, carrier: int | None) -> tuple[str, Binary]:
        """The piece that tells the time, and an example that has been checked with it."""
        if abs(self.controller.period_s * self.plan.clock_hz - self.plan.period_samples) > GRANULE:
            raise InputError(
                f"loop.shot_rate: {hz(1 / self.controller.period_s)} must be the back end's, "
                f"{hz(self.plan.clock_hz / self.plan.period_samples)}, in a program that tells "
                "the time. Each tracking shot counts as one period of it."
            )
        writer, binary = self._fit_timed(lambda writer: writer.example(carrier, timed=True))
        self._checked(binary, lambda check: check.example(carrier, TIMED_ROUNDS, timed=True))
        return writer.piece(carrier, timed=True), binary

    def around(
        self, experiment: str, entries: Sequence[Mapping[str, Any]], *, timed: bool = False
    ) -> "Program":
        """What to upload for a user's program, which the host is to follow. It is not checked."""
        whole = copy(self)
        own = [entry.get("index") for entry in entries]
        if not all(isinstance(index, int) and index >= len(self.waves) for index in own):
            raise InputError(
                f"entries: each index, {own}, must be {len(self.waves)} or more. "
                "The probes take those below."
            )
        if "atm_advance(" in re.sub(r"//.*|/\*[\s\S]*?\*/", "", experiment) and not timed:
            raise InputError("experiment: it calls atm_advance(), which needs timed=True.")
        fit = self._fit_timed if timed else partial(self._compiler.fit, self.controller)
        try:
            _, whole.drive = fit(lambda writer: writer.piece(None, timed=timed) + experiment)
        except Rejected as error:
            line = error.line - error.source.removesuffix(experiment).count("\n")
            text = re.sub(r" ?\(line: \d+\)", "", str(error))
            raise InputError(f"experiment{f', line {line}' * (line > 0)}: {text}") from None
        whole.table = self.table | {"table": [*self.table["table"], *entries]}
        return whole

    def _fit_timed(self, text: Callable[[seqc.Writer], str]) -> tuple[seqc.Writer, Binary]:
        try:
            return self._compiler.fit(self.controller, text)
        except Rejected as error:
            if not error.out_of_registers:
                raise
        raise InputError(f"timed: {self._compiler.shortage(self.controller, text)}.")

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
        check = Check(code, lengths, self.writer)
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
