import json
from pathlib import Path

import numpy as np
import pytest

from atm_drivers.readout import Discriminator
from atm_sim.config import SensorSection
from atm_sim.sensor import SimulatedSensor


@pytest.fixture
def values(cli):
    rng = np.random.default_rng(1)
    values = rng.normal(0.2, 0.02, 2000) + 0.1 * (np.arange(2000) % 2)
    rows = (f"{shot};{value:.5f}".replace(".", ",") for shot, value in enumerate(values))
    Path("excel.csv").write_text("shot;signal (V)\n" + "\n".join(rows), encoding="utf-16")
    np.save("values.npy", values)
    counts, edges = np.histogram(values, 60)
    np.savetxt("histogram.txt", np.column_stack([(edges[1:] + edges[:-1]) / 2, counts]), "%.4f")
    np.savetxt("one.txt", values[::2])
    Path("gap.csv").write_text("shot,volts\n1,0.5\n2,0.7\n3,9.9e37\n", encoding="utf-8")
    return values


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [["excel.csv", "--column", "signal (V)"], ["values.npy"], ["histogram.txt", "--histogram"]],
)
def test_each_kind_of_file_gives_the_same_threshold(cli, values, arguments):
    result = json.loads(cli("threshold", *arguments, "--json").out)
    assert (result["threshold"], result["shots"]) == (pytest.approx(0.25, abs=0.003), 2000)


def test_a_separator_at_the_end_of_each_line_makes_no_column(cli, values):
    Path("ended.csv").write_text("".join(f"{value:.5f};\n" for value in np.load("values.npy")))
    result = json.loads(cli("threshold", "ended.csv", "--json").out)
    assert (result["threshold"], result["shots"]) == (pytest.approx(0.25, abs=0.003), 2000)


@pytest.mark.slow
def test_the_plot_is_saved_and_never_overwritten(cli, values):
    assert "flipped reads high (assumed)" in cli("threshold", "values.npy", "--plot=fit.png").out
    picture = Path("fit.png").read_bytes()
    assert cli("threshold", "values.npy", "--plot=fit.png").code == 2
    assert Path("fit.png").read_bytes() == picture
    assert picture.startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_threshold_from_elzerman_traces_gives_the_stated_errors_on_fresh_shots(cli):
    keys = {"kind": "elzerman", "sample_period": "50 us", "window": ["0 s", "600 us"]}
    sensor = SimulatedSensor(SensorSection(kind="elzerman", noise="150 mV", t1="3 ms"), seed=1)

    def record(flipped):
        return np.array([sensor.trace(flipped, 0, 12, 50e-6) for _ in range(2000)])

    np.save("down.npy", record(False))
    np.save("up.npy", record(True))
    flags = [f"--set=readout.{key}={json.dumps(value)}" for key, value in keys.items()]
    done = cli("threshold", "down.npy", "--flipped=up.npy", "--traces", "--json", *flags)
    found = json.loads(done.out)
    reader = Discriminator({"readout": keys | {"threshold": found["threshold"]}})
    ones = [np.mean([reader.outcome(trace) for trace in record(up)]) for up in (False, True)]
    assert ones[0] == pytest.approx(found["false_up"], abs=5 * found["false_up_error"])
    assert 1 - ones[1] == pytest.approx(found["false_down"], abs=5 * found["false_down_error"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["one.txt"], "one peak"),
        (["histogram.txt"], "has 2 columns"),
        (["excel.csv", "--column=signl"], "no column 'signl'"),
        (["values.npy", "--column=2"], "must be from 1 to 1"),
        (["values.npy", "--histogram"], "must have 2 columns"),
        (["values.npy", "--histogram", "--traces"], "only one of them"),
        (["excel.csv", "--traces"], "needs a --config"),
        (["gap.csv", "--column=volts"], "line 4"),
        (["absent.npy"], "no readable .npy"),
    ],
)
def test_bad_input_exits_with_2_and_says_why(cli, values, arguments, message):
    done = cli("threshold", *arguments)
    assert (done.code, done.out) == (2, "")
    assert message in done.err


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        ["iq.npy"],
        ["iq.txt"],
        ["pandas.csv", "--iq"],
        ["rows.npy", "--iq"],
        ["iq.npz", "--array=z"],
        ["iq.npz", "--column=I", "--quadrature=Q"],
        ["iq.npz", "--array=down", "--flipped-array=up"],
        ["iq.npz", "--array=traces", "--traces", "--set=readout.kind=blockade"],
    ],
)
def test_i_and_q_are_projected_however_they_are_saved(cli, arguments):
    noise = np.random.default_rng(1).normal(0, 0.1, (600, 2)) @ [1, 1j]
    z = (noise + np.arange(600) % 2) * np.exp(1j * np.pi / 6)
    np.save("iq.npy", z)
    np.savetxt("iq.txt", z)
    np.save("rows.npy", [z.real, z.imag])
    rows = (f"{n},{value.real},{value.imag}\n" for n, value in enumerate(z))
    Path("pandas.csv").write_text(",0,1\n" + "".join(rows))
    np.savez(
        "iq.npz", z=z, I=z.real, Q=z.imag, down=z[::2], up=z[1::2], traces=np.outer(z, [1] * 3)
    )
    found = json.loads(cli("threshold", *arguments, "--json").out)
    assert (found["angle_deg"], found["shots"]) == (pytest.approx(30, abs=8), 600)
    assert found["threshold"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
def test_a_heading_an_index_and_a_time_axis_are_no_part_of_the_traces(cli, values):
    traces = np.column_stack([np.arange(2000), *[values] * 4])
    np.savetxt("pandas.csv", traces, "%.6g", ",", header=",0,1,2,3", comments="")
    np.savetxt("timed.txt", np.vstack([np.arange(4) * 5e-5, traces[:, 1:]]))
    for name in ("pandas.csv", "timed.txt"):
        done = cli("threshold", name, "--traces", "--set=readout.kind=blockade", "--json")
        found = json.loads(done.out)
        assert (found["threshold"], found["shots"]) == (pytest.approx(0.25, abs=0.003), 2000)


def test_the_unit_of_a_heading_is_reported_and_must_agree(cli, values):
    np.savetxt("down.txt", 1e3 * values[::2], header="signal (mV)")
    np.savetxt("up.txt", 1e3 * values[1::2], header="signal (mV)")
    np.savetxt("volts.txt", values[1::2], header="signal (V)")
    done = cli("threshold", "down.txt", "--flipped=up.txt")
    assert " mV" in done.out
    assert "If the instrument gives V, set readout.threshold = 0.2" in done.err
    assert "in mV and in V" in cli("threshold", "down.txt", "--flipped=volts.txt").err


def test_one_trace_is_called_so_and_several_arrays_are_listed(cli, values):
    keys = ["kind=elzerman", "sample_period=50 us", 'window=["0 s", "1 ms"]']
    done = cli("threshold", "values.npy", "--traces", *(f"--set=readout.{key}" for key in keys))
    assert "is one trace of 2,000 samples" in done.err
    np.savez("two.npz", volts=values, gate=values[:5])
    assert "volts (2000), gate (5). Pick one with --array" in cli("threshold", "two.npz").err
