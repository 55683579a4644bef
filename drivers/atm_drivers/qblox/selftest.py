"""`atm-tracker selftest` on a Cluster."""

from contextlib import closing
from dataclasses import replace
from importlib.metadata import version

from atm_drivers.qblox.backend import QbloxBackend
from atm_drivers.sequencer.selftest import SequencerSteps
from atm_tracker.driver_api import Config, Found, Options, Step, Steps, hz, seconds

_LEAST_DUTY_CYCLE = 0.95


def steps(config: Config, options: Options) -> Steps:
    with closing(QbloxSteps(config, options)) as test:
        yield test.connect()
        yield test.load()
        yield test.program()
        yield test.first_shots()
        yield test.band()
        yield test.replay()
        yield test.duty_cycle()
        yield test.period()


class QbloxSteps(SequencerSteps):
    backend: QbloxBackend
    gap_free = False

    def connect(self) -> Step:
        remedy = "Check qblox.address, and that qblox-instruments suits the cluster's firmware."
        return replace(super().connect(), remedy=remedy)

    def program(self) -> Step:
        def check() -> Found:
            programs, plan = self.backend.programs, self.backend.plan
            figures: dict[str, float | str] = {
                "qblox_instruments": version("qblox-instruments"),
                "step_s": plan.pulse.step_ns * 1e-9,
                "instructions": programs.instructions,
                "highest_shot_rate_hz": programs.highest_rate_hz,
            }
            text = (
                f"{programs.instructions:,} instructions with steps of {plan.pulse.step_ns} ns; "
                f"the shot rate can be {hz(programs.highest_rate_hz, 4)} at most"
            )
            return Found(text, figures, " ".join(plan.warnings()))

        return Step("program", check, "Send us the report.")

    def duty_cycle(self) -> Step:
        def check() -> Found:
            plan, shots = self.backend.plan, self.backend.block_shots
            self.play(self.controller, self._start(), 1)  # The first block is a short one.
            time_s = self.play(self.controller, self._start(), shots + 1).time_s
            pause_s = float(time_s[-1] - time_s[0]) - shots * plan.period_s
            duty = 1 / (1 + pause_s / (shots * plan.period_s))
            text = f"{seconds(pause_s, 3)} between blocks; the shots take {duty:.1%} of the time"
            advice = f"For 95 %, set qblox.block to {seconds(20 * pause_s, 2)}."
            figures = {"pause_s": pause_s, "duty_cycle": duty}
            return Found(text, figures, advice if duty < _LEAST_DUTY_CYCLE else "")

        remedy = "Connect the cluster to this PC directly, and close other programs that use it."
        return Step("duty cycle", check, remedy, self._steered)
