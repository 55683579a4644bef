"""The suite covers every twin, and every row of the README's table of features."""

import numpy as np
import pytest

from atm_tracker.base.plugins import plugins

ONLY_PROSE = ("the loop closes in", "verified against")


def test_every_back_end_has_a_twin_a_case_and_a_column(cases, features):
    steered = [case for case in cases if case.steerable]
    assert {case.kind for case in steered} == plugins("twins").keys() == plugins("backends").keys()
    headings = features[0][1:]
    assert len(headings) == len(steered)
    assert all(case.column in text for case, text in zip(steered, headings, strict=True))


def test_some_test_here_asks_for_every_row(features, request):
    tests = "".join(path.read_text("utf-8") for path in request.path.parent.glob("test_*.py"))
    asked = [text.split('"')[0] for text in tests.split(".promised" + '("')[1:]]
    assert [row for row, *_ in features[1:] if not row.startswith((*asked, *ONLY_PROSE))] == []


def test_a_program_is_followed_live_just_where_there_is_a_follower(steered, cases):
    followed = any(case.kind == steered.kind and not case.steerable for case in cases)
    assert (steered.promised("inside your own program") == "followed live") == followed


@pytest.mark.slow
def test_the_shots_pause_as_the_readme_says(steered):
    """The QCoDeS case is too quick otherwise: no network answers within a shot period."""
    keys = {"qcodes": {"qcodes.twin.round_trip": "0.2 ms"}}.get(steered.kind, {})
    paused = np.mean(np.diff(steered.track(1600, keys).time_s[500:]) > 1.1e-4)
    found = "yes" if paused == 0 else "long blocks" if paused < 0.01 else "no"
    assert steered.promised("shots with no pause") == found
