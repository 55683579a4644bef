import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_drivers.readout import Discriminator
from atm_tracker import InputError

TIMED = {"sample_period": "1 us", "window": ["4 us", "10 us"], "threshold": 0.5}


def reader(invert=False, **keys):
    return Discriminator({"readout": keys, "backend": {"invert_readout": invert}})


def test_blockade_takes_the_mean_of_the_window_alone():
    assert reader(kind="blockade", **TIMED).value([9] * 4 + [1, 2, 3, 4, 5, 6] + [9]) == 3.5


def test_the_elzerman_filter_keeps_a_blip_and_drops_a_spike():
    elzerman = reader(kind="elzerman", filter="3 us", **TIMED)
    assert elzerman.outcome([0] * 7 + [0.6, 0.6, 0.6]) == 1
    assert elzerman.outcome([0] * 7 + [1.4, 0, 0]) == 0


@pytest.mark.slow
@given(st.lists(st.floats(-1, 1), min_size=10, max_size=10), st.floats(-100, 100))
def test_a_reference_removes_drift_and_inversion_mirrors_the_value(trace, drift):
    for kind in ("blockade", "elzerman"):
        keys = {"kind": kind, "reference": ["0 us", "4 us"], **TIMED}
        value = reader(**keys).value(trace)
        assert reader(**keys).value(np.add(trace, drift)) == pytest.approx(value, abs=1e-9)
        assert reader(True, **keys).value(np.negative(trace)) == pytest.approx(-value)


def test_inversion_applies_once_to_bits_and_to_numbers():
    assert [reader(True).outcome(bit) for bit in (0, True, np.array([1.0]))] == [1, 0, 0]
    number = reader(True, kind="blockade", threshold=-2)
    assert [number.outcome(volts) for volts in (-3, -1)] == [1, 0]


@pytest.mark.slow
@given(st.lists(st.integers(0, 1), min_size=2), st.booleans())
def test_without_reset_the_outcome_is_the_change_whatever_the_polarity(states, invert):
    changes = list(map(reader(invert, reset=False).outcome, states))
    assert changes == [None, *np.abs(np.diff(states))]


def test_a_bad_read_or_a_gap_loses_the_reference():
    changes = reader(reset=False)
    changes.outcome(1)
    with pytest.raises(InputError):
        changes.outcome(np.nan)
    assert (changes.ready, changes.outcome(0), changes.ready) == (False, None, True)
    changes.forget()
    assert not changes.ready


@pytest.mark.parametrize(
    "signal", [[0] * 9, [0] * 9 + [9.9e37], [np.nan] * 10, np.zeros((2, 10)), [1j] * 10, []]
)
def test_a_short_overloaded_or_misshapen_trace_gives_no_bit(signal):
    with pytest.raises(InputError, match="readout"):
        reader(kind="blockade", **TIMED).outcome(signal)


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"kind": "bit"}, "threshold"),
        ({"filter": "2 us"}, "filter"),
        ({"kind": "elzerman", "filter": "7 us"}, "filter"),
        ({"kind": "elzerman", "reset": False}, "reset"),
        ({"window": ["4 us", "4.2 us"]}, "window"),
        ({"window": ["0 s", "2 s"]}, "window"),
        ({"reference": ["0 us", "5 us"]}, "reference"),
        ({"sample_period": None}, "sample_period"),
    ],
)
def test_keys_that_do_not_fit_together_are_named(keys, key):
    with pytest.raises(InputError, match=rf"^readout\.{key}: "):
        reader(**{"kind": "blockade", **TIMED, **keys})
