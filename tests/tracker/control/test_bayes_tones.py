import numpy as np
import pytest

from atm_sim import SimulatedQubit
from atm_sim.backend import SteppedSimulator
from atm_sim.compare.scenarios import BUILT_IN
from atm_tracker import Options, Tracker, load_config, load_run, track
from atm_tracker.control.bayes import tones
from atm_tracker.control.bayes.memory import PER_TONE, TONES, TURN, recall
from atm_tracker.control.build import build_controller

pytestmark = pytest.mark.slow

PINK = {"kind": "pink", "asd": "2 kHz/rtHz"}
HUM = {"kind": "tone", "amplitude": "100 kHz", "frequency": "50 Hz"}


def config(*noise, ramsey=True):
    controller = {"kind": "bayes", "ramsey": ramsey}
    return load_config({"controller": controller, "sim": {"noise": list(noise)}})


def rms(error_hz):
    return np.sqrt(np.mean(np.square(error_hz)))


class Bare:
    """The controller on the simulator, with no lock test."""

    def __init__(self, settings, backend=None):
        self.qubit = backend.qubit if backend else SimulatedQubit(settings, 1)
        self.backend = backend or self.qubit.backend()
        self.controller = build_controller(settings, self.backend.grid, any_probe=True)
        self.backend.load(self.controller)
        self.state = self.controller.start(self.backend.grid.to_carrier(18e9))

    def errors(self, shots):
        """The error and the reported sigma of each of the next shots."""
        blocks = []
        while (left := shots - sum(map(len, blocks))) > 0:
            self.state = self.controller.catch_up(self.state, self.backend.next_shot_s())
            block, self.state = self.backend.run(self.controller, self.state, left)
            blocks.append(block)
        to_hz = self.backend.grid.to_hz
        return np.hstack([(to_hz(b.estimates()) - b.larmor_hz, b.sigma_hz) for b in blocks])

    @property
    def tones_hz(self):
        known = recall(self.state).kalman
        turns = known.means[TONES + TURN :: PER_TONE][: known.tones]
        return sorted(turns / (2 * np.pi * self.controller.period_s))


@pytest.mark.parametrize("ramsey", [False, True])
@pytest.mark.parametrize(
    ("scenarios", "most_hz"), [(["tones"], 2e3), (["mains"], 7e3), (["pink", "tones"], 22e3)]
)
def test_untuned_it_predicts_the_tones_within_100_000_shots(scenarios, most_hz, ramsey):
    noise = [entry for name in scenarios for entry in BUILT_IN[name]["noise"]]
    run = track(config(*noise, ramsey=ramsey), shots=130_000, seed=1)[100_000:]
    assert run.locked.all()
    assert rms(run.carrier_hz - run.larmor_hz) < most_hz


@pytest.mark.parametrize("name", ["walk", "pink", "frequent-jumps"])
def test_it_finds_no_tone_where_there_is_none(name):
    bare = Bare(config(*BUILT_IN[name]["noise"]))
    for _ in range(50):
        bare.errors(2048)
        assert bare.tones_hz == []


def test_it_follows_a_line_that_wanders_by_a_percent():
    bare = Bare(config(PINK, HUM | {"wander": "0.5 Hz", "wander_time": "2 s"}, ramsey=False))
    error_hz, sigma_hz = bare.errors(80_000)[:, 30_000:]
    assert rms(error_hz) < 7e3  # 5.3 kHz without the tone
    assert 0.9 < np.mean(np.abs(error_hz) < 1.96 * sigma_hz) < 0.98


def test_it_drops_a_tone_that_ends(tmp_path):
    time_s = np.arange(70_001) * 1e-4
    np.save(tmp_path / "hum.npy", 100e3 * np.sin(100 * np.pi * time_s) * (time_s < 3))
    hum = {"kind": "trace", "file": str(tmp_path / "hum.npy"), "period": "100 us"}
    bare = Bare(config(PINK, hum))
    bare.errors(30_000)
    assert bare.tones_hz == pytest.approx([50], abs=0.05)
    assert rms(bare.errors(40_000)[0, 20_000:]) < 6e3
    assert bare.tones_hz == []


def test_the_first_shot_after_a_hold_is_on_the_tone_and_a_long_hold_widens_sigma():
    bare = Bare(config(PINK, HUM | {"wander": "20 mHz"}))
    bare.errors(50_000)
    first = []
    for hold_s in np.linspace(0.003, 0.05, 30):
        bare.qubit.wait(hold_s)
        first.append(bare.errors(100)[:, 0])
    error_hz, sigma_hz = np.transpose(first)
    assert rms(error_hz) < 12e3  # the tone alone would give 100 kHz
    assert 0.5 < rms(error_hz / sigma_hz) < 1.5
    bare.qubit.wait(100)
    error_hz, sigma_hz = bare.errors(6000)
    assert sigma_hz[0] > 50e3
    assert rms(error_hz[3000:]) < 8e3


def test_it_goes_by_the_real_times_of_a_slow_and_uneven_host():
    class Uneven(SteppedSimulator):
        delays = np.random.default_rng(0)

        def play(self, probe):
            super().play(probe)
            self.clock.advance(4 if self.delays.random() < 0.98 else int(self.delays.integers(200)))

    settings = config(PINK, HUM | {"frequency": "10 Hz"}, ramsey=False)
    bare = Bare(settings, Uneven(settings, Options(), SimulatedQubit(settings, 1)))
    error_hz = bare.errors(12_000)[0, 8000:]
    assert bare.tones_hz == pytest.approx([10], abs=0.05)
    assert np.median(np.abs(error_hz)) < 5e3


def test_the_tones_outlast_a_search(tmp_path):
    with Tracker(config(PINK, HUM), seed=1, out=tmp_path) as tracker:
        tracker.run(30_000)
        tracker.relock()
        tracker.run(2000)
    run = load_run(tmp_path)[-1000:]
    assert run.locked.all()
    assert rms(run.carrier_hz - run.larmor_hz) < 8e3


def test_the_power_spectrum_is_numpys():
    values = np.random.default_rng(0).normal(size=256)
    expected = np.abs(np.fft.fft(values)[:128]) ** 2
    assert np.allclose(tones._power_spectrum(values.astype(complex)), expected)
