"""`atm-tracker selftest` on an OPX."""

from contextlib import closing
from dataclasses import replace
from importlib.metadata import version

import numpy as np

from atm_drivers.opx.backend import QubitBackend
from atm_drivers.opx.drive import CYCLE_S
from atm_drivers.opx.scripted import run_scripted
from atm_drivers.sequencer.selftest import SequencerSteps
from atm_tracker.driver_api import Config, Failed, Found, Options, Step, Steps, hz, seconds


def steps(config: Config, options: Options) -> Steps:
    with closing(OpxSteps(config, options)) as test:
        yield test.connect()
        yield test.load()
        yield test.machine()
        yield test.arithmetic()
        yield test.first_shots()
        yield test.band()
        yield test.replay()
        yield test.round_trip()
        yield test.stamps()


class OpxSteps(SequencerSteps):
    backend: QubitBackend

    def connect(self) -> Step:
        remedy = "Check opx.host, port and cluster, and the key or the file that the message names."
        return replace(super().connect(), remedy=remedy)

    def machine(self) -> Step:
        def check() -> Found:
            connection = self.backend.instrument.connection
            figures = {"qop": connection.version or "unknown", "qm_qua": version("qm-qua")}
            text = (
                f"QOP {figures['qop']} with qm-qua {figures['qm_qua']}; the machine "
                f"{connection.machine.id} is {'borrowed' if connection.borrowed else 'ours'}"
            )
            return Found(text, figures, " ".join(connection.notes))

        return Step("machine", check, "Look at the cluster's state in QM's admin panel.")

    def arithmetic(self) -> Step:
        def check() -> Found:
            instrument = self.backend.instrument
            shots = run_scripted(
                instrument.connection.machine, instrument.trackers[0], instrument.clock
            )
            text = f"with no pulse, it agrees with Python on {shots:,} made-up outcomes"
            return Found(text, {"shots": shots})

        remedy = "Do not track with this QOP version. Update it, or send us the report."
        return Step("arithmetic", check, remedy, essential=True)

    def stamps(self) -> Step:
        remedy = "Make every shot's own steps take the same time, or lower loop.shot_rate."

        def check() -> Found:
            run = self.play(self.controller, self._start(), self._long_run)
            periods_s = np.diff(run.time_s)
            if periods_s.sum() > 1.05 * run.elapsed_s:
                raise Failed("the stamps run ahead of the host's clock", "Send us the report.")
            period_s, busy_s = (
                float(np.median(periods_s)),
                self.backend.instrument.pacer.busy_s or 0.0,
            )
            spread_s = float(np.ptp(np.percentile(periods_s, [1, 99])))
            text = (
                f"a shot every {seconds(period_s, 6)}, to within {seconds(spread_s + CYCLE_S, 2)}; "
                f"with no rest, the rate would be {hz(1 / busy_s, 3)}"
            )
            if abs(period_s - self._period_s) > 0.005 * self._period_s:
                raise Failed(text, remedy)
            figures = {"shot_period_s": period_s, "spread_s": spread_s, "busy_s": busy_s}
            return Found(text, figures, remedy if spread_s > 0.01 * period_s else "")

        return Step("time stamps", check, remedy, self._steered)
