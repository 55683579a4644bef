"""Tracking inside a user's own QUA."""

import operator
import runpy

import numpy as np
import pytest
from qm import qua

from atm_drivers.opx import QuaTracker, macro
from atm_drivers.twins.opx.cluster import Refusal
from atm_tracker import Rule, load_run, track
from atm_tracker.base.errors import BackendError, InputError

pytestmark = pytest.mark.slow


def awkward(up, total, last, gain):
    total = (total >> 1) + (gain if up else ~(gain + last))
    if total < -9000 and not up:
        return total >> 2, 0, up
    if up != last or abs(total) > 9000:
        total -= total >> (up + 1)
    return max(total // 4, -2000) * 3, total, up


AWKWARD = Rule(awkward, registers={"total": 0, "last": 0}, settings={"gain": 6000})


def read(sensor="sensor"):
    signal = qua.declare(qua.fixed)
    qua.measure("read", sensor, qua.demod.full("cos", signal, "out1"))
    return signal > 0.006


def experiment(tracker, shots):
    with qua.program() as program:
        tracking, count = tracker.declare(), qua.declare(int)
        with qua.for_(count, 0, count < shots, count + 1):
            tracking.probe()
            qua.align()
            tracking.update(read())
            qua.align()
            qua.wait(5000, "qubit")
    return program


@pytest.fixture
def started(twin_of, qua_config):
    def start(config, shots, **options):
        tracker, twin = QuaTracker(config, qua_config), twin_of(config, **options)
        machine = twin.connect().open_qm(tracker.qua_config, close_other_machines=False)
        return tracker, twin, machine.execute(experiment(tracker, shots))

    return start


def test_negative_shifts_early_returns_and_tones_pass_the_check(configured, qua_config):
    assert QuaTracker(configured(), qua_config, rule=AWKWARD).checked_shots > 2000
    tones = configured(controller__kind="auto", controller__tones=["50 Hz", "150 Hz"])
    assert QuaTracker(tones, qua_config).checked_shots > 2000


@pytest.mark.parametrize(
    ("sign", "wrong"),
    [("-", operator.add), ("!=", operator.eq), (">>", operator.lshift), ("<", operator.gt)],
)
def test_a_mistranslated_operator_is_refused(configured, qua_config, monkeypatch, sign, wrong):
    monkeypatch.setitem(macro.OPERATORS, sign, wrong)
    with pytest.raises(InputError, match="differs from the Python rule"):
        QuaTracker(configured(), qua_config, rule=AWKWARD)


def test_misuse_of_the_macro_is_named(configured, qua_config):
    tracker = QuaTracker(configured(), qua_config)
    with qua.program():
        tracking = tracker.declare()
        with pytest.raises(InputError, match="needs a probe"):
            tracking.update(read())
        tracking.probe()
        for wrong in (True, qua.declare(int), qua.declare(qua.fixed), None):
            with pytest.raises(InputError, match="must be a QUA bool"):
                tracking.update(wrong)
        tracking.update(qua.declare(bool))
        tracking.probe()
        tracking.update(qua.Cast.to_bool(qua.declare(int)))


def test_a_followed_job_is_recorded_to_its_end_and_left_alone(configured, started, generation):
    tracker, twin, job = started(configured(sim__larmor="18 GHz"), 2500, generation=generation)
    before = twin.gateway.calls.copy()
    run = track(configured(), backend=tracker.follow(job), shots=10**6)
    assert len(run.outcome) == 2500 and run.locked[1000:].all()
    assert np.std((run.carrier_hz - twin.larmor_hz(job.id, "qubit"))[500:]) < 30e3
    assert np.diff(run.time_s) == pytest.approx(100e-6, rel=0.02)
    assert all(call.startswith("Get") for call in twin.gateway.calls - before)


def test_tones_at_another_shot_rate_are_warned_of(configured, started):
    config = configured(controller__tones=["50 Hz"], loop__shot_rate="9 kHz")
    tracker, _, job = started(config, 1100)
    run = track(config, backend=tracker.follow(job))
    assert sum("wrong frequencies" in event.message for event in run.events) == 1


def test_a_followed_job_outlasts_a_short_silence(configured, started, monkeypatch):
    tracker, twin, job = started(configured(), 1500)
    silent, status = iter([False, True, True]), twin.gateway.GetJobExecutionStatus

    def now_and_then(request):
        if next(silent, False):
            raise Refusal("no answer")
        return status(request)

    monkeypatch.setattr(twin.gateway, "GetJobExecutionStatus", now_and_then)
    assert len(track(configured(), backend=tracker.follow(job)).outcome) == 1500
    assert next(silent, None) is None


def test_a_followed_job_with_lost_data_or_another_rule_is_a_fault(configured, started):
    tracker, twin, job = started(configured(), 2000)
    with pytest.raises(BackendError, match="config and the rule that its QuaTracker"):
        track(configured(controller__gain="3 kHz"), backend=tracker.follow(job))
    twin.cluster.job(job.id).lost_data = True
    with pytest.raises(BackendError, match="lost data"):
        track(configured(), backend=tracker.follow(job))


def test_the_twin_refuses_a_readout_that_overlaps_the_drive(configured, twin_of, qua_config):
    tracker = QuaTracker(configured(), qua_config)
    machine = twin_of(configured()).connect().open_qm(tracker.qua_config, False)
    with qua.program() as program:
        tracking = tracker.declare()
        tracking.probe()
        tracking.update(read())
    with pytest.raises(BackendError, match="before the drive has ended"):
        track(configured(), backend=tracker.follow(machine.queue.add(program)))


def test_tracking_lengthens_t2_star_in_the_ramsey_example(repo, tmp_path):
    free_us, tracked_us = runpy.run_path(str(repo / "examples" / "ramsey_in_qua.py"))["main"](
        tmp_path
    )
    assert tracked_us > 2 * free_us
    assert load_run(tmp_path / "ramsey-qua").locked[1000:].all()
    assert (tmp_path / "ramsey-qua.png").stat().st_size > 10_000
