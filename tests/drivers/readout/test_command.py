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


def test_the_plot_is_saved_and_never_overwritten(cli, values):
    assert "flipped reads high (assumed)" in cli("threshold", "values.npy", "--plot=fit.png").out
    picture = Path("fit.png").read_bytes()
    assert cli("threshold", "values.npy", "--plot=fit.png").code == 2
    assert Path("fit.png").read_bytes() == picture
    assert picture.startswith(b"\x89PNG")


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
        (["excel.csv"], "has 2 columns"),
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
