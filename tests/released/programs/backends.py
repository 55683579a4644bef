"""Three back ends as a lab wrote them against d3e3107. Never adapt them to a later release."""

import numpy as np

from atm_sim.qubit import SimulatedQubit
from atm_tracker import Backend, Block, Grid, OneShotBackend, ShotDiscarded, load_config, track
from atm_tracker.lock import watch_shot

LARMOR_HZ = 18.0023e9
CONFIG = load_config({"sim": {"larmor": f"{LARMOR_HZ} Hz"}, "controller": {"gain": "9 kHz"}})
PERIOD_S = 1 / CONFIG.loop.shot_rate_hz


class Stepping(Backend):
    """Steps the controller on the host, and ends a block when the lock test gives up."""

    def __init__(self):
        self.grid, self.qubit, self.shots = Grid.around(CONFIG.loop), SimulatedQubit(CONFIG, 1), 0

    def load(self, controller):
        self.probes = controller.probes

    def run(self, controller, state, shots, watch=None):
        state, rows = state.copy(), []
        steps = controller.steps(state)
        carrier, probe = next(steps)
        for _ in range(shots):
            time_s, self.shots = self.shots * PERIOD_S, self.shots + 1
            outcome = int(self.qubit.shoot(self.probes[probe], self.grid.to_hz(carrier), time_s))
            rows.append((carrier, outcome, probe, time_s))
            ended = watch is not None and watch_shot(watch, carrier, probe, outcome)
            carrier, probe = steps.send(outcome)
            if ended:
                break
        steps.close()
        kinds = (np.int32, np.uint8, np.uint8, np.float64)
        return Block(*map(np.array, zip(*rows, strict=True), kinds)), state


class Replaying(Stepping):
    """Gets only the outcomes from its hardware, and works out the rest."""

    def run(self, controller, state, shots, watch=None):
        played, _ = super().run(controller, state, shots)
        carrier, probe, after = controller.replay(state, played.outcome)
        assert np.array_equal(carrier, played.carrier) and np.array_equal(probe, played.probe)
        block = Block(
            carrier=carrier.astype(np.int32),
            outcome=played.outcome,
            probe=probe,
            time_s=played.time_s,
            notes=(),
        )
        return block, after


class OneShot(OneShotBackend):
    def __init__(self):
        super().__init__(Grid.around(CONFIG.loop))
        self.qubit, self.shots = SimulatedQubit(CONFIG, seed=1), 0

    def now_s(self):
        return self.shots * PERIOD_S

    def true_larmor_hz(self):
        return self.qubit.larmor_hz(np.array([self.now_s()]))[0]

    def load(self, controller):
        self.probes = controller.probes

    def set_carrier(self, frequency_hz):
        self.carrier_hz = frequency_hz

    def play(self, probe):
        self.bit = self.qubit.shoot(self.probes[probe], self.carrier_hz, self.now_s())
        self.shots += 1

    def read(self):
        if self.shots % 500 == 0:
            raise ShotDiscarded("the meter missed its trigger")
        return self.bit


def check(kind):
    """It finds a qubit 2.3 MHz away and stays on it. No shot beside it passes for the estimate."""
    run = track(CONFIG, backend=kind(), shots=4000)
    assert run.locked[-2000:].all()
    assert np.abs(run.carrier_hz[-2000:] - LARMOR_HZ).max() < 90e3
    assert np.abs(np.diff(run.carrier_hz[-2000:])).max() < 10e3
