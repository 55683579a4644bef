"""The self-test's frame, and the steps that suit any back end."""

import json
from dataclasses import replace

import pytest

from atm_sim.backend import open_backend
from atm_tracker.backends.selftest import Failed, Found, Skipped, Step, run_steps

pytestmark = pytest.mark.slow


def results(done):
    return {step["name"]: step["result"] for step in json.loads(done.out)["steps"]}


@pytest.fixture
def spoil(monkeypatch):
    """Pass each block of the simulator through a function."""

    def start(change):
        def opened(config, options):
            run = (backend := open_backend(config, options)).run

            def spoiled(*arguments):
                block, state = run(*arguments)
                return change(block), state

            backend.run = spoiled
            return backend

        monkeypatch.setattr("atm_tracker.backends.selftest_steps.open_backend", opened)

    return start


def test_the_simulator_passes_and_the_report_is_what_was_printed(cli, tmp_path):
    done = cli("selftest", "--json", "--out", "day1", "--set", "loop.shot_rate=5 kHz")
    report = json.loads((tmp_path / "day1" / "selftest.json").read_text("utf-8"))
    assert (done.code, json.loads(done.out)) == (0, report)
    assert results(done) == dict.fromkeys(["connect", "load", "band", "replay", "timing"], "pass")
    assert (report["format_version"], report["passed"]) == (1, True)
    assert report["steps"][-1]["figures"]["shot_period_s"] == pytest.approx(200e-6)
    assert {"atm-tracker", "numpy"} <= report["packages"].keys()
    assert cli("selftest", "--out", "day1").code == 2


def test_a_report_keeps_the_keys_of_format_1(cli, repo):
    sample = json.loads((repo / "tests" / "records" / "selftest-v1.json").read_text("utf-8"))
    report = json.loads(cli("selftest", "--json").out)
    assert report["format_version"] == sample["format_version"]
    assert report.keys() >= sample.keys()
    assert report["steps"][0].keys() >= sample["steps"][0].keys()


def test_one_wrong_carrier_fails_the_replay_with_a_remedy(cli, spoil, tmp_path):
    def one_step_off(block):
        carrier = block.carrier.copy()
        carrier[100:101] += len(set(carrier)) > 1
        return replace(block, carrier=carrier)

    spoil(one_step_off)
    done = cli("selftest", "--out", "report.json")
    assert (done.code, done.err.splitlines()[-1]) == (1, "The self-test failed: replay.")
    assert "FAIL  replay          shot 100 played" in done.out
    assert "Remedy: Do not track" in done.out
    assert not json.loads((tmp_path / "report.json").read_text("utf-8"))["passed"]


def test_slow_shots_are_a_warning(cli, spoil):
    spoil(lambda block: replace(block, time_s=2 * block.time_s))
    done = cli("selftest", "--json")
    assert (done.code, results(done)["timing"]) == (0, "warn")


def test_no_play_plays_nothing(cli, spoil):
    spoil(lambda block: pytest.fail("it played"))
    done = cli("selftest", "--no-play", "--json")
    assert list(results(done).values()) == ["pass", "pass", "skip", "skip", "skip"]


def test_ctrl_c_leaves_a_report_that_did_not_pass(cli, spoil, tmp_path):
    def interrupt(block):
        raise KeyboardInterrupt

    spoil(interrupt)
    with pytest.raises(SystemExit, match="130"):
        cli("selftest", "--out", "report.json")
    report = json.loads((tmp_path / "report.json").read_text("utf-8"))
    assert (report["passed"], report["finished"], len(report["steps"])) == (False, False, 2)


def test_steps_are_announced_first_skipped_after_an_essential_failure_and_cleaned_up():
    log = []

    def raising(error):
        def check():
            raise error

        return check

    def steps():
        try:
            yield Step("a", lambda: log.append("played") or "fine", "", plays="a tone")
            yield Step("b", lambda: Found("odd", warning="mind it"), "")
            yield Step("c", raising(Skipped("no such part")), "", essential=True)
            yield Step("d", raising(Failed("broken", "this remedy")), "usual")
            yield Step("e", raising(KeyError("x")), "usual", essential=True)
            yield Step("f", raising(AssertionError), "", plays="another tone")
        finally:
            raise OSError("the output is still on")

    assert [(each.result, each.found, each.remedy) for each in run_steps(steps(), log.append)] == [
        ("pass", "fine", ""),
        ("warn", "odd", "mind it"),
        ("skip", "no such part", ""),
        ("fail", "broken", "this remedy"),
        ("fail", "KeyError: 'x'", "usual"),
        ("skip", "it needs the step 'e'", ""),
        (
            "fail",
            "OSError: the output is still on",
            "Check the instruments' outputs and settings by hand.",
        ),
    ]
    assert log == ["a tone", "played"]
