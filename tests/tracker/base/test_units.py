import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_tracker import InputError
from atm_tracker.base.units import UNITS, format_quantity, parse_quantity


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        ("5 us", "time", 5e-6),
        ("5 \N{MICRO SIGN}s", "time", 5e-6),
        ("5\N{GREEK SMALL LETTER MU}s", "time", 5e-6),
        ("2 h", "time", 7200),
        ("\N{MINUS SIGN}1.5e3\N{NO-BREAK SPACE}kHz", "frequency", -1.5e6),
        ("0.006 MHz/us", "slope", 6e9),
        ("6 kHz / µs", "slope", 6e9),
        ("10 kHz/√Hz", "noise density", 1e4),
        ("2 mHz", "rate", 2e-3),
        ("2.4 GSa/s", "sample rate", 2.4e9),
    ],
)
def test_quantities_are_read_exactly(text, kind, value):
    assert parse_quantity(text, kind) == value


@pytest.mark.parametrize(
    "text", ["1,5 MHz", "1 rad/s", "nan Hz", "inf Hz", "1e999 Hz", "1 mhz", "1 000 Hz", 5, True, ""]
)
def test_doubtful_frequencies_are_refused(text):
    with pytest.raises(InputError):
        parse_quantity(text, "frequency")


@given(st.floats(1e-15, 1e15), st.sampled_from(list(UNITS)))
def test_a_formatted_quantity_reads_back_as_the_same_float(value, kind):
    assert parse_quantity(format_quantity(value, kind), kind) == value


@given(st.text("0123456789.,eE+- kMGHzsuµ/", max_size=12))
def test_any_text_gives_an_input_error_or_the_number_that_python_reads(text):
    try:
        value = parse_quantity(text + " Hz", "frequency")
    except InputError:
        return
    prefix = {"k": 1e3, "M": 1e6, "G": 1e9}.get(text.strip()[-1:], 1)
    assert value == pytest.approx(float(text.rstrip(" kMG")) * prefix)
