"""Each fault that is planted on the twin fails its own step, and no other."""

import json

import pytest

from atm_drivers.twins.zurich import wiring
from atm_drivers.twins.zurich.backend import backend_on
from atm_drivers.twins.zurich.server import DataServer
from atm_drivers.zurich.connection import WrongVersion
from atm_drivers.zurich.selftest import steps
from atm_tracker import Options
from atm_tracker.backends.selftest import run_steps

pytestmark = pytest.mark.slow

AWG = "sgchannels/0/awg"
OPEN = "atm_tracker.backends.selftest_steps.open_backend"


@pytest.fixture
def selftest(shipped, monkeypatch):
    """The results by step, after `plant(server)`."""
    monkeypatch.setattr("atm_drivers.zurich.nodes._SETTLE_TIMEOUT_S", 0)
    monkeypatch.setattr("atm_drivers.zurich.instrument._READ_BACK_PATIENCE_S", 0)
    monkeypatch.setattr("atm_drivers.sequencer.selftest._TIMED_S", 0.5)

    def run(name="shfsg", plant=lambda server: None, play=True, **overrides):
        config = shipped(name, **{"loop__shot_rate": "2 kHz"} | overrides)
        server = DataServer(config, Options(1))
        plant(server)
        monkeypatch.setattr(OPEN, lambda config, options: backend_on(config, server))
        results = run_steps(steps(config, Options(1)), lambda what: None, play=play)
        return {result.name: result for result in results}

    return run


def named(results, *kinds):
    return [name for name, result in results.items() if result.result in kinds]


def has(values):
    return lambda server: server.values.update(values)


def is_set(**attributes):
    return lambda server: vars(server).update(attributes)


def misreads(path, change):
    def plant(server):
        read = server._read
        server._read = lambda at: change(read(at), server) if at.endswith(path) else read(at)

    return plant


def runs_off(fraction):
    return lambda server: setattr(server.firmware.playback, "clock_error", fraction)


def misreports_later_outcomes(server):
    """One bit of the ring's second word, which the few shots of the earlier steps do not reach."""
    misreads("userregs/4", lambda word, server: word ^ 4 if word >> 29 else word)(server)


def never_starts(server):
    server.firmware.playback.start = lambda time_s: None


@pytest.mark.parametrize(
    ("step", "name", "plant"),
    [
        ("connect", "shfsg", DataServer.disconnect),
        ("versions", "shfsg", is_set(labone="25.10.1.4")),
        ("versions", "shfsg", is_set(status_flags=16)),
        ("options", "shfsg", has({"features/devtype": "SHFSG8"})),
        ("reference", "shfsg", has({"system/clocks/referenceclock/in/status": 1})),
        ("channel", "hdawg", has({"system/awg/oscillatorcontrol": 0})),
        ("load", "shfsg", misreads(f"{AWG}/ready", lambda ready, server: 0)),
        ("first shots", "shfsg", never_starts),
        ("band", "hdawg", misreads("oscs/0/freqawg", lambda hz, server: 10e6)),
        ("band", "shfsg", misreads("oscs/0/freq", lambda hz, server: 1e6 * server.now_s())),
        ("replay", "shfsg", misreports_later_outcomes),
        ("round trip", "shfsg", is_set(round_trip_s=0.12)),
        ("shot period", "shfsg", runs_off(-0.03)),
        ("shot period", "shfsg", runs_off(0.03)),
    ],
)
def test_a_planted_fault_fails_its_own_step(selftest, step, name, plant):
    results = selftest(name, plant)
    assert named(results, "fail") == [step]
    assert results[step].remedy
    assert "Error:" not in results[step].found or step == "connect"


def test_an_input_that_is_stuck_fails_its_own_step(selftest, monkeypatch):
    monkeypatch.setattr(wiring, "seen_by_input", lambda zurich, values, outcome: 0)
    assert named(selftest(), "fail") == ["outcome input"]


def test_a_labone_that_the_connection_refuses_fails_the_versions(shipped, monkeypatch):
    def refuse(config, options):
        raise WrongVersion("pip install")

    monkeypatch.setattr(OPEN, refuse)
    connect, versions, *rest = run_steps(steps(shipped(), Options(1)), print)
    assert (connect.result, versions.result, versions.found) == ("pass", "fail", "pip install")
    assert {result.result for result in rest} == {"skip"}


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("hdawg", {"zurich__channel": 1, "backend__invert_readout": True}),
        ("shfqc", {"zurich__readout": "qa"}),
        ("shfsg", {"zurich__stream": False}),
    ],
)
def test_a_sound_twin_passes_and_is_timed(selftest, name, overrides):
    results = selftest(name, zurich__twin_round_trip="2 ms", **overrides)
    assert named(results, "fail", "warn") == []
    assert results["round trip"].figures["round_trip_s"] == pytest.approx(2e-3)
    period = results["shot period"].figures
    assert abs(period["shot_period_s"] - 500e-6) <= period["shot_period_error_s"] < 50e-6


def test_what_is_unwise_gets_a_warning_with_nothing_played(selftest):
    internal = has({"system/clocks/referenceclock/in/sourceactual": 0})
    results = selftest(plant=internal, play=False, loop__resolution=None)
    assert named(results, "warn") == ["reference", "channel"]
    assert named(results, "pass") == ["connect", "versions", "options", "load"]


def test_the_command_finds_these_steps(cli, repo, tmp_path):
    arguments = ("--dry-run", "--no-play", "--json", "--out", tmp_path / "report.json")
    done = cli("selftest", repo / "configs/shfsg.toml", *arguments)
    assert done.code == 0
    assert "outcome input" in [step["name"] for step in json.loads(done.out)["steps"]]
