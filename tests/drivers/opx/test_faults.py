"""What an instrument, a network or a colleague can do to a run."""

import logging
import sys

import numpy as np
import pytest
from qm import qua

from atm_drivers.opx import OpxBackend, QuaTracker
from atm_drivers.opx.interpreter import expressions
from atm_drivers.opx.program import IDLE_S
from atm_drivers.twins.opx.backend import TwinClock
from atm_drivers.twins.opx.cluster import SimulatedJob
from atm_tracker import Tracker
from atm_tracker.base.errors import BackendError, InputError

pytestmark = pytest.mark.slow


@pytest.fixture
def on(closing, monkeypatch):
    """A tracker with the plain driver, on a twin that outlives it."""

    def make(twin, config, **options):
        monkeypatch.setattr("atm_drivers.opx.instrument.Clock", lambda: TwinClock(twin))
        return closing(Tracker(config, backend=OpxBackend(config, **options)))

    return make


def colleagues_program(seconds):
    with qua.program() as program:
        count = qua.declare(int)
        with qua.for_(count, 0, count < round(seconds * 100), count + 1):
            qua.wait(2_500_000, "plunger")
    return program


def newest(twin):
    return list(twin.cluster.jobs.values())[-1]


def test_lost_data_is_a_fault_and_a_new_job_follows(dry_run, generation):
    tracker = dry_run(opx__twin=generation)
    twin = tracker.backend.instrument.clock.twin
    shots = tracker.run(800).shots
    (spoilt := newest(twin)).lost_data = True
    while tracker.status.state != "fault":
        assert tracker.step(500) == 0
    assert (tracker.status.state, tracker.status.shots) == ("fault", shots)
    assert "lost data" in tracker.status.reason
    assert tracker.run(1500).state == "locked"
    assert newest(twin) is not spoilt and not spoilt.active


def test_a_shot_that_is_dropped_unannounced_is_caught_by_the_replay(dry_run):
    tracker = dry_run(backend__retries=0)
    tracker.run(800)
    tracker.step(10**6)
    for saved in newest(tracker.backend.instrument.clock.twin).processor.saved.values():
        if len(saved) > 100:
            del saved[-1]
    with pytest.raises(BackendError, match="mismatch"):
        tracker.run(2000)


def test_an_instrument_that_computes_wrongly_is_caught(dry_run, monkeypatch):
    tracker, literal = dry_run(backend__retries=0, controller__gain="7 kHz"), expressions.literal
    monkeypatch.setattr(
        expressions, "literal", lambda text, kind: literal(text, kind) + (text == "7000")
    )
    with pytest.raises(BackendError, match="mismatch"):
        tracker.run(1500)


def test_a_cancelled_job_is_reported_and_not_started_again_unasked(dry_run, generation):
    tracker = dry_run(opx__twin=generation)
    twin = tracker.backend.instrument.clock.twin
    tracker.run(500)
    tracker.step(10**6)
    theirs = twin.connect().get_qm(newest(twin).machine.id).execute(colleagues_program(0.5))
    with pytest.raises(BackendError, match="was cancelled"):
        tracker.run(5000)
    assert newest(twin).id == theirs.id
    assert tracker.run(1500).state == "locked"
    assert twin.cluster.job(theirs.id).status == "done"


def test_a_dead_gateway_is_a_fault(dry_run, generation):
    tracker = dry_run(opx__twin=generation, backend__retries=1)
    tracker.run(300)
    tracker.backend.instrument.clock.twin.close()
    with pytest.raises(BackendError, match=r"gave up after 1 retries.*QMConnectionError"):
        tracker.run(300)


@pytest.mark.parametrize("shots", [0, 1500])
def test_a_job_whose_host_has_died_stops_driving_and_ends(dry_run, shots):
    tracker = dry_run(loop__shot_rate="500 Hz", sim__noise=[])
    twin = tracker.backend.instrument.clock.twin
    tracker.run(600)
    tracker.step(10**9)
    twin.wait(2.1 + IDLE_S * 1.01)
    assert newest(twin).status == "done"
    assert len(newest(twin).cables.larmor_hz["qubit"]) < tracker.status.shots + 1100
    if shots:  # The host was only asleep after all.
        tracker.run(shots)
    tracker.hold()
    played = sum(len(job.cables.larmor_hz["qubit"]) for job in twin.cluster.jobs.values())
    assert "fault" not in [event.data.get("state") for event in tracker.events]
    assert played == tracker.status.shots


def test_stamps_of_32_bits_and_a_slow_server_change_nothing(dry_run, monkeypatch):
    run = SimulatedJob.run

    def narrow(job, until_s, lag_s):
        stamps = job.processor.saved[job.results["atm_qubit_times"].tag]
        before = len(stamps)
        run(job, until_s, 0.3)
        for index in range(before, len(stamps)):
            stamps[index] = (stamps[index] + 2**31) % 2**32 - 2**31

    monkeypatch.setattr(SimulatedJob, "run", narrow)
    tracker = dry_run(loop__shot_rate="40 Hz", sim__noise=[], opx__twin_round_trip="20 ms")
    tracker.run(1000)
    time_s = np.concatenate([block.time_s for block in tracker.blocks_seen])
    assert np.diff(time_s)[-700:] == pytest.approx(0.025, abs=1e-6)


def test_another_machine_on_our_ports_is_left_open(configured, twin_of, on, qua_config, generation):
    twin = twin_of(configured(), generation=generation)
    theirs = twin.connect().open_qm(qua_config, close_other_machines=False)
    with pytest.raises(BackendError, match=f"opx.machine can borrow one: {theirs.id}"):
        on(twin, twin.aimed(configured()))
    with pytest.raises(InputError, match="lacks this config's probes"):
        on(twin, twin.aimed(configured()).replace({"opx.machine": theirs.id}))
    assert list(twin.cluster.machines) == [theirs.id]


@pytest.mark.parametrize(("generation", "by_id"), [("OPX+", False), ("OPX1000", True)])
def test_a_borrowed_machine_keeps_its_job_and_stays_open(
    configured, twin_of, on, qua_config, generation, by_id
):
    config = configured()
    twin = twin_of(config, generation=generation)
    with_probes = QuaTracker(config, qua_config).qua_config
    machine = twin.connect().open_qm(with_probes, close_other_machines=False)
    theirs = twin.cluster.job(machine.execute(colleagues_program(1)).id)
    theirs.io[0] = 77
    tracker = (
        on(twin, twin.aimed(config).replace({"opx.machine": machine.id}))
        if by_id
        else on(twin, config, machine=machine)
    )
    io_meanwhile, run = set(), theirs.run
    theirs.run = lambda *times: (io_meanwhile.add(theirs.io[0]), run(*times))
    assert tracker.run(300).shots == 300
    tracker.close()
    assert (theirs.status, io_meanwhile) == ("done", {77})
    assert list(twin.cluster.machines) == [machine.id]
    assert not newest(twin).active and newest(twin).io == [0, 0]


def test_a_busy_machine_is_a_fault_that_leaves_nothing_in_its_queue(dry_run, generation):
    tracker = dry_run(opx__twin=generation, opx__timeout="20 s", backend__retries=0)
    twin = tracker.backend.instrument.clock.twin
    machine = twin.connect().get_qm(*twin.cluster.machines)
    theirs = machine.execute(colleagues_program(1000))
    with pytest.raises(BackendError, match="busy with another job"):
        tracker.run(10)
    tracker.close()
    assert [job.id for job in twin.cluster.jobs.values() if job.active] == [theirs.id]


@pytest.mark.parametrize("offset_v", [0.0, 0.1])
def test_closing_never_resets_a_gates_offset(
    configured, twin_of, on, qua_config, generation, offset_v
):
    qua_config["controllers"]["con1"]["analog_outputs"][4]["offset"] = offset_v
    twin = twin_of(configured(), generation=generation)
    tracker = on(twin, twin.aimed(configured()), qua_config=qua_config)
    notes = tracker.backend.instrument.connection.notes
    tracker.close()
    stays = bool(offset_v) and generation == "OPX1000"
    assert bool(twin.cluster.machines) == any("left open" in note for note in notes) == stays
    assert not (offset_v and twin.cluster.offsets_reset)


def test_an_old_qop_is_warned_of_and_the_sdks_log_stays_quiet(configured, twin_of, on, capsys):
    twin, logger = twin_of(configured()), logging.getLogger("qm")
    twin.gateway.version, level = "2.70-0b3bd6b", logger.level
    logger.addHandler(handler := logging.StreamHandler(sys.stdout))  # as `import qm` may have
    logger.setLevel("INFO")
    try:
        assert (
            "QOP 2.4.4" in on(twin, twin.aimed(configured())).backend.instrument.connection.notes[0]
        )
        assert capsys.readouterr().out == ""
        twin.connect()
        assert "health check" in capsys.readouterr().out
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def test_the_reason_for_a_refused_program_is_given(configured, twin_of, on, generation):
    twin = twin_of(configured(), generation=generation)
    config = twin.aimed(configured(backend__retries=0))
    tracker = on(twin, config, finish=lambda: qua.play("nothing", "plunger"))
    with pytest.raises(BackendError, match="no operation 'nothing'"):
        tracker.run(10)
