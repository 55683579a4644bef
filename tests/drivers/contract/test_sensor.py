"""A twin's sensor has levels and a phase of its own, so a config that misreads it never locks."""

import math

import pytest

pytestmark = pytest.mark.slow
WEIGHTS = """
import runpy
config = runpy.run_path({shipped!r})["config"]
config["integration_weights"]["cos"] = dict(cosine=[({}, 50_000)], sine=[({}, 50_000)])
"""


@pytest.fixture(params=["Opx", "Qblox", "Qcodes"])
def sensing(request, make_case):
    return make_case(request.param)


def expecting(case, phase_deg, repo):
    """The keys that suit a signal at this phase. Each vendor counts the angle in its own way."""
    if case.kind == "qblox":
        return {"qblox.sensor.rotation": -phase_deg % 360}
    if case.kind == "qcodes":
        return {"readout.angle_deg": phase_deg}
    cosine, sine = math.cos(math.radians(phase_deg)), -math.sin(math.radians(phase_deg))
    text = WEIGHTS.format(cosine, sine, shipped=str(repo / "configs" / "opx_lab.py"))
    (file := case.folder / f"weights{phase_deg}.py").write_text(text, encoding="utf-8")
    return {"opx.file": str(file)}


def trusted(run):
    return [event.message for event in run.events if "cannot tell" in event.message]


def test_a_wrong_threshold_never_locks(sensing):
    threshold = 3 * sensing.config().resolved()["readout"]["threshold"]
    assert not sensing.track(600, {"readout.threshold": threshold}).locked.any()


@pytest.mark.parametrize(("set_deg", "locks"), [(50, True), (-50, False)])
def test_only_the_right_rotation_locks(sensing, repo, set_deg, locks):
    run = sensing.track(600, {"sim.sensor.phase_deg": 50} | expecting(sensing, set_deg, repo))
    assert run.locked.any() == locks
    assert trusted(run) == []


@pytest.mark.parametrize(
    ("name", "key"), [("Qblox", "qblox.sensor.rotation"), ("Qcodes", "readout.angle_deg")]
)
def test_with_no_sensor_in_sim_it_still_locks_and_says_what_is_untested(make_case, repo, name, key):
    case = make_case(name)
    run = case.track(600, {"sim.sensor": None} | expecting(case, 130, repo))
    threshold, rotation = trusted(run)
    assert run.locked[-1] and "readout.threshold" in threshold and key in rotation
