"""Each fault that is planted in the twins fails its own step of the self-test."""

from contextlib import closing

import pytest

from atm_drivers.qcodes.selftest import steps
from atm_drivers.twins.qcodes import open_twin
from atm_tracker import Options
from atm_tracker.backends.selftest import run_steps

pytestmark = pytest.mark.slow

SHORT = {"loop.shot_rate": "40 Hz"}


@pytest.fixture
def selftest(configure, monkeypatch):
    """The results by step, with `plant` called on the twins once they are open."""

    def run(keys=(), plant=lambda backend: None, until=None):
        def opened(config, options):
            plant(backend := open_twin(config, options))
            return backend

        monkeypatch.setattr("atm_tracker.backends.selftest_steps.open_backend", opened)
        results, config = {}, configure(SHORT | dict(keys))
        with closing(run_steps(steps(config, Options(dry_run=True)), print)) as running:
            for result in running:
                results[result.name] = result
                if result.name == until:
                    break
        return results

    return run


def setting(name, header, value):
    return lambda backend: backend.servers[name].instrument.settings.update({header: value})


def cut_the_marker_cable(backend):
    backend.wiring.on_marker = lambda: None
    backend.rack.sensor.instrument.timeout(0.05)


def test_sound_twins_pass_every_step(selftest):
    results = selftest()
    assert {each.result for each in results.values()} <= {"pass", "warn"}
    assert results["timing"].figures["shot_period_s"] > 0.99 / 40
    assert "DIG,MEM" in results["identify"].figures.values()


@pytest.mark.parametrize(
    ("step", "keys", "plant", "message"),
    [
        ("station", {"qcodes.awg": "agw"}, None, "Did you mean 'awg'"),
        ("connect", {"qcodes.channels": [1, 5]}, None, "which has 4"),
        ("outputs", {}, setting("awg", "OUTP3:STAT", "1"), "channel 3 on"),
        ("markers", {}, setting("awg", "SOUR1:MARK1:VOLT:HIGH", "0.5"), "too low"),
        ("source", {}, setting("source", "IQ:STAT", "0"), "IQ_state is off"),
        ("meter", {"readout.sample_period": "10 us"}, None, "shorter than the aperture"),
        ("band", {"qcodes.twin.source_limit": "12.75 GHz"}, None, "SGU100A"),
        ("load", {"qcodes.sample_rate": "2 GSa/s"}, None, "out of range"),
        ("trigger", {}, cut_the_marker_cable, "FETCH?"),
    ],
)
def test_a_fault_fails_its_own_step_and_no_other(selftest, step, keys, plant, message):
    results = selftest(
        keys, plant or (lambda _: None), until="trigger" if step != "markers" else step
    )
    assert [name for name, each in results.items() if each.result == "fail"] == [step]
    assert message in results[step].found
    assert results[step].remedy


def test_all_outputs_off_fails_the_outputs(selftest, station, awg_model):
    results = selftest(station(*awg_model("5208")), setting("awg", "OUTP:OFF", "1"))
    assert "All Outputs Off" in results["outputs"].found
    assert results["load"].result == "skip"


def test_an_old_qcodes_gets_its_pip_command(selftest, monkeypatch):
    monkeypatch.setattr("atm_drivers.qcodes.selftest.version", lambda _: "0.40.1")
    assert selftest(until="versions")["versions"].remedy == 'pip install "qcodes>=0.58"'


def test_a_source_in_the_band_and_a_slow_one_are_reported(selftest):
    results = selftest(
        {"qcodes.intermediate": "0 Hz", "qcodes.twin.source_lag": "20 ms"}, until="band"
    )
    assert (results["identify"].result, results["leakage"].result) == ("pass", "warn")
    assert results["band"].figures["source_step_s"] > 0.019
