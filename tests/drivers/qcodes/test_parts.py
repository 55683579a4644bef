"""A back end from parts made in Python."""

import time
from dataclasses import dataclass

import numpy as np
import pytest
from qcodes.parameters import DelegateParameter, ManualParameter, Parameter
from qcodes.validators import Numbers

from atm_drivers.qcodes import Awg, QcodesBackend
from atm_drivers.qcodes.awg import make_waveforms
from atm_drivers.qcodes.config import QcodesSection
from atm_tracker import AtmPulse, BackendError, InputError, RamseyPulse, Tracker, load_config

FAST = {"qcodes.settle": "0 s", "backend.retries": 0, "loop.shot_rate": "30 kHz"}


class ListAwg(Awg):
    min_samples, granularity, max_samples = 1000, 16, 10_000

    def __init__(self):
        self.triggered_s = []

    def upload(self, waveforms):
        self.waveforms = waveforms

    def select(self, index):
        self.index = index

    def trigger(self):
        self.triggered_s.append(time.perf_counter())


def tracker_of(keys=(), **parts):
    config = load_config({}, FAST | dict(keys))
    parts = {"awg": ListAwg(), "carrier": ManualParameter("lo"), "readout": lambda: 0} | parts
    return Tracker(config, backend=QcodesBackend(config, **parts))


@pytest.mark.slow
def test_a_carrier_that_runs_away_never_leaves_the_band():
    awg, sent = ListAwg(), []
    source = Parameter("lo", set_cmd=sent.append, get_cmd=False)
    keys = {"loop.band": ["17.999 GHz", "18.001 GHz"], "qcodes.intermediate": "10 MHz"}
    with tracker_of(keys, awg=awg, carrier=source, readout=lambda: awg.index) as tracker:
        tracker.run(1500)
        with pytest.raises(InputError, match=r"outside loop\.band"):
            tracker.backend.set_carrier(18.001e9 + 1)
    assert max(sent) == 17.991e9
    assert min(sent) >= 17.989e9


def test_each_probe_waits_for_the_source_to_settle_and_for_the_readout_to_be_armed():
    awg, set_s, armed_s = ListAwg(), [], []
    source = Parameter("lo", set_cmd=lambda _: set_s.append(time.perf_counter()), get_cmd=False)
    parts = {"awg": awg, "carrier": source, "arm": lambda: armed_s.append(time.perf_counter())}
    with tracker_of({"qcodes.settle": "5 ms"}, **parts) as tracker:
        tracker.run(8)
    assert (np.subtract(awg.triggered_s, set_s) > 4.9e-3).all()
    assert (np.subtract(awg.triggered_s, armed_s) > 0).all()


@pytest.mark.slow
def test_a_source_that_rounds_is_refused_until_the_resolution_says_so():
    source = ManualParameter("lo", set_parser=lambda hz: round(hz, -3))
    rounding = Parameter("rounding", set_cmd=source, get_cmd=lambda: source.cache.raw_value)
    with tracker_of(carrier=rounding) as tracker, pytest.raises(BackendError, match="resolution"):
        tracker.run(50)
    keys = {"loop.resolution": "1 kHz", "controller.gain": "9 kHz"}
    with tracker_of(keys, carrier=rounding) as tracker:
        assert tracker.run(50).shots == 50


@pytest.mark.parametrize(
    ("keys", "parts", "message"),
    [
        ({}, {"carrier": ManualParameter("lo", unit="GHz")}, "is in GHz"),
        ({}, {"carrier": Parameter("lo", set_cmd=False)}, "must be a settable"),
        ({}, {"carrier": ManualParameter("lo", vals=Numbers(0, 18.01e9))}, "loop.band: reaches"),
        (
            {},
            {
                "carrier": DelegateParameter(
                    "lo", source=ManualParameter("raw", vals=Numbers(0, 1e9))
                )
            },
            "loop.band: reaches",
        ),
        ({}, {"readout": 3}, "qcodes.readout: 3 must be"),
        ({}, {"awg": "awg"}, "qcodes.awg: 'awg' must be"),
        ({"readout.kind": "blockade"}, {}, "readout.threshold: this is required"),
        ({"qcodes.sample_rate": "1 GHz"}, {}, "32,016 samples. The AWG takes 10,000"),
        ({"qcodes.sample_rate": "3 MHz"}, {}, "qcodes.sample_rate: .* would alias"),
        ({"qcodes.channels": [2, 2]}, {}, "qcodes.channels"),
        ({"qcodes.carrier": "source;*RST"}, {}, "must be a name"),
    ],
)
def test_a_bad_part_is_refused_before_any_shot(keys, parts, message):
    with pytest.raises(InputError, match=message):
        tracker_of(keys, **parts)


@pytest.mark.parametrize("signal", [0.3, np.nan, None, "1", [0, 1]])
def test_a_readout_that_gives_no_bit_fails_the_run_and_records_nothing(signal):
    with tracker_of(readout=lambda: signal) as tracker:
        with pytest.raises(BackendError, match="readout"):
            tracker.run(5)
        assert tracker.status.shots == 0


def test_probes_are_scaled_against_the_first_and_padded_to_the_awg():
    probes, section = [AtmPulse(), RamseyPulse(rabi_hz=2e6)], QcodesSection(amplitude=0.4)
    waveforms = make_waveforms(probes, ListAwg(), section, conjugate=False)
    assert [abs(each.samples).max() for each in waveforms] == pytest.approx([0.4, 0.8])
    assert [len(each.samples) for each in waveforms] == [3216, 1008]
    with pytest.raises(InputError, match=r"It can be 0\.5 at most"):
        make_waveforms(probes, ListAwg(), QcodesSection(), conjugate=False)


def test_a_probe_with_a_nan_is_never_uploaded():
    @dataclass(frozen=True)
    class Broken(RamseyPulse):
        def phase_rad(self, time_s):
            return np.where(time_s > 0.9e-6, np.nan, 0)

    with pytest.raises(InputError, match="not finite"):
        make_waveforms([Broken()], ListAwg(), QcodesSection(), conjugate=False)
