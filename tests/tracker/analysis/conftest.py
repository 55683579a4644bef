import runpy
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from atm_sim.backend import CompiledSimulator, SteppedSimulator
from atm_sim.qubit import SimulatedQubit
from atm_tracker import Options, load_config, track

NOISE = {
    "pink": {"kind": "pink", "asd": "10 kHz/rtHz"},
    "tone": {"kind": "tone", "amplitude": "5 kHz", "frequency": "1 kHz"},
    "swing": {"kind": "tone", "amplitude": "500 kHz", "frequency": "12 Hz"},
    "walk": {"kind": "walk", "step": "2 kHz"},
    "telegraph": {"kind": "telegraph", "amplitude": "400 kHz", "rate": "0.5 Hz"},
    "faint": {"kind": "pink", "asd": "3 kHz/rtHz"},
    "fluctuator": {"kind": "telegraph", "amplitude": "100 kHz", "rate": "2 Hz"},
    "knee": {"kind": "telegraph", "amplitude": "30 kHz", "rate": "50 Hz"},
}


class Pausing(CompiledSimulator):
    """Like a sequencer: 3 to 4 ms pass between blocks of 256 shots."""

    block_shots = 256

    def run(self, *arguments):
        self.clock.periods += 30 + self.qubit.shots // 256 * 7 % 11
        return super().run(*arguments)


class Jittering(SteppedSimulator):
    """Like a slow instrument: 6 to 14 ticks a shot, and now and then 60."""

    evenly_spaced = False

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.random = np.random.default_rng(0)

    def read(self):
        self.clock.periods += (
            59 if self.random.random() < 0.01 else int(self.random.integers(5, 14))
        )
        return super().read()


@pytest.fixture(scope="session")
def config():
    """A config with these noises, named or in full. `gain` is a frequency, or a kind."""

    def make(*noises, gain="9.1 kHz", loop=None, checks=20, **sim):
        return {
            "controller": {"gain" if gain.endswith("Hz") else "kind": gain},
            "loop": loop or {},
            "lock": {"check_every": checks},
            "sim": {"noise": [NOISE[n] if isinstance(n, str) else n for n in noises], **sim},
        }

    return make


@pytest.fixture(scope="session")
def simulate(config):
    @cache
    def run(*noises, shots=300_000, seed=1, **settings):
        return track(config(*noises, **settings), shots=shots, seed=seed)

    return run


@pytest.fixture(scope="session")
def turns(repo):
    """The benchmark's way to take turns and to note the truth, and its device."""
    study = SimpleNamespace(**runpy.run_path(str(repo / "benchmarks/between_turns.py")))
    study.device = load_config(study.DEVICE)
    study.period_s = 1 / study.device.loop.shot_rate_hz
    return study


@pytest.fixture(scope="session")
def uneven():
    def run(kind, settings, shots, seed=1):
        loaded = load_config(settings)
        backend = {"pausing": Pausing, "jittering": Jittering}[kind]
        opened = backend(loaded, Options(seed), SimulatedQubit(loaded, seed, None))
        return track(loaded, shots=shots, seed=seed, backend=opened)

    return run
