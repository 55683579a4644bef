"""A folder with a record for each qubit, with shared noise of a known size."""

import csv
import json
import shutil

import msgspec
import numpy as np
import pytest
import xarray

from atm_sim import SimulatedQubit
from atm_sim.backend import CompiledSimulator
from atm_tracker import Options, load_config, load_run, track
from atm_tracker.analysis import DeviceAnalysis, analyze, export_run

PINK = {"kind": "pink", "asd": "10 kHz/rtHz"}
WALK = {"kind": "walk", "step": "2 kHz"}
JUMPS = {"kind": "telegraph", "amplitude": "300 kHz", "rate": "0.7 Hz"}
MAINS = {"kind": "tone", "amplitude": "20 kHz", "frequency": "50 Hz"}
WEIGHT = 1.5**0.5  # With equal own and shared spectra, this gives a correlation of 0.6.


class InTurns(CompiledSimulator):
    """Plays 128 shots, and waits as long. Q2 starts by waiting."""

    block_shots = 128

    def run(self, controller, state, shots, watch):
        done = self.qubit.shots
        self.clock.periods += 128 * (done % 128 == 0 and bool(done or self.second))
        return super().run(controller, state, min(shots, 128 - done % 128), watch)


def record(folder, own, shared, weights, *, rates_hz=(10_000,) * 3, seconds=15, turns=False):
    for (name, weight), rate_hz in zip(weights.items(), rates_hz, strict=False):
        config = load_config(
            {
                "qubit": {"name": name, "one_of_several": True},
                "loop": {"shot_rate": f"{rate_hz} Hz"},
                "lock": {"check_every": 20},
                "sim": {
                    "noise": own,
                    "shared": {"noise": shared, "weight": weight, "rate": "10 kHz"},
                },
            }
        )
        backend = None
        if turns:
            backend = InTurns(config, Options(1), SimulatedQubit(config, 1, None))
            backend.second = name == "Q2"
        track(config, shots=round(rate_hz * seconds), seed=1, out=folder / name, backend=backend)
    return folder


@pytest.fixture(scope="module")
def device(tmp_path_factory):
    """Three shot rates. Q10 shares nothing but the mains."""
    weights = {"Q1": WEIGHT, "Q2": -WEIGHT, "Q10": 0}
    folder = tmp_path_factory.mktemp("device")
    return record(folder, [PINK, MAINS], [PINK, JUMPS], weights, rates_hz=(10_000, 7000, 4000))


@pytest.fixture(scope="module")
def found(device):
    return analyze(device)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    weights = {"=A1": 1, "B, 2": 1}
    return record(
        tmp_path_factory.mktemp("small"), [], [WALK], weights, rates_hz=(8000, 5000), seconds=1
    )


@pytest.mark.slow
def test_a_planted_correlation_is_recovered_with_its_sign_and_none_is_invented(found):
    assert list(found.qubits) == ["Q1", "Q2", "Q10"]
    expected = [[1, -0.6, 0], [-0.6, 1, 0], [0, 0, 1]]
    assert np.array(found.correlation) == pytest.approx(np.array(expected), abs=0.1)
    assert [pair.shared for pair in found.pairs] == [True, False, False]
    for pair, truth in zip(found.pairs, (-0.6, 0, 0), strict=True):
        assert abs(pair.correlation.value - truth) < 3 * pair.correlation.error


@pytest.mark.slow
def test_the_cross_spectrum_is_the_shared_noise_and_coherence_is_judged_fairly(found):
    shared, *others = (pair.spectra for pair in found.pairs)
    at_hz, cross, error = np.array([shared.frequency_hz, shared.cross_psd, shared.error_psd])
    expected = -1.5e8 / at_hz
    assert (np.abs(cross - expected) < 3 * np.hypot(error, 0.15 * expected))[at_hz > 5].all()
    beyond = np.concatenate([np.greater(one.coherence, one.coherence_level) for one in others])
    assert len(beyond) > 20
    assert beyond.sum() <= 4


def test_shared_jumps_and_tones_are_listed(found):
    first, *others = found.pairs
    assert len(first.jumps) >= 0.8 * len(found.qubits["Q1"].jumps) > 3
    assert first.jumps_by_chance < 0.2
    assert all(jump.sizes_hz[0] * jump.sizes_hz[1] < 0 for jump in first.jumps)
    assert not any(pair.jumps for pair in others)
    for pair in found.pairs:
        (tone,) = pair.tones
        assert (tone.frequency_hz, tone.lag_deg) == pytest.approx((50, 0), abs=8)


@pytest.mark.slow
def test_shared_noise_shows_far_below_both_floors(tmp_path):
    white = {"kind": "white", "asd": "130 Hz/rtHz"}
    found = analyze(record(tmp_path, [], [white], {"Q1": 1, "Q2": 1}))
    (pair,) = found.pairs
    assert (pair.shared, pair.correlation) == (True, None)
    spectra = pair.spectra
    level = np.average(spectra.cross_psd, weights=np.array(spectra.error_psd) ** -2.0)
    assert level == pytest.approx(130**2, rel=0.25)
    assert level < min(pair.floors_psd) / 15


@pytest.mark.slow
def test_qubits_that_take_turns_show_their_correlation(tmp_path):
    found = analyze(record(tmp_path, [WALK], [WALK], {"Q1": WEIGHT, "Q2": WEIGHT}, turns=True))
    assert found.correlation[0][1] == pytest.approx(0.6, abs=0.1)


@pytest.mark.slow
def test_the_command_writes_one_page_in_which_names_stay_text(cli, small, tmp_path):
    folder = shutil.copytree(small, tmp_path / "small")
    result = cli("analyze", folder)
    assert (result.code, "they move together" in result.out) == (0, True)
    stored = msgspec.json.decode((folder / "report.json").read_bytes(), type=DeviceAnalysis)
    assert stored.qubits["B, 2"] == analyze(folder / "B, 2")
    assert "they move together" in repr(stored)
    assert (folder / "report.html").read_text("utf-8").count("<details>") == 2


def test_a_folder_of_unrelated_runs_is_refused(cli, small, tmp_path):
    shutil.copytree(small / "B, 2", tmp_path / "runs" / "monday")
    for command in ("analyze", "export"):
        result = cli(command, "runs")
        assert (result.code, "monday holds 'B, 2'" in result.err) == (2, True)


@pytest.mark.slow
def test_the_export_has_a_qubit_dimension(small, tmp_path):
    with xarray.open_dataset(export_run(small, tmp_path / "a.h5")) as data:
        assert data.carrier_hz.dims == ("qubit", "row")
        for name in ("=A1", "B, 2"):
            run, one = load_run(small / name), data.sel(qubit=name)
            assert one.shots == len(run)
            assert json.loads(one.config.item()) == run.info.config
            for column in ("shot", "time_s", "carrier_hz", "confirmed"):
                assert (one[column].values[: len(run)] == getattr(run, column)).all()
        assert np.isnan(one.time_s[len(run) :]).all()
        assert not one.confirmed[len(run) :].any()


def test_the_csv_has_a_qubit_column_that_is_no_formula(small, tmp_path):
    with export_run(small, tmp_path / "a.csv", stop=3).open(newline="") as file:
        rows = [(row["qubit"], row["shot"]) for row in csv.DictReader(file)]
    assert rows == [(name, shot) for name in ("'=A1", "B, 2") for shot in "012"]
