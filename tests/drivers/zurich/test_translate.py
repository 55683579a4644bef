"""Making a `Program` compiles with the vendor's compiler and compares the listing with Python."""

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from atm_tracker import InputError, Rule

# a and b wander over −128 to 127, so that every expression meets both signs.
FRAME = """
LIMIT = 20
NEGATIVE = -7
def rule(up, a, b, kept, gain):
    a = ((a * 5 + 3 + up) & 255) - 128
    b = ((b * 13 + a + 1) & 255) - 128
{}
    return (kept & 63) - 32, a, b, kept
"""


@pytest.fixture(scope="module")
def checked(shipped, program_for, rule_from):
    config = shipped(zurich__sample_rate="31.25 MHz")

    def check(body):
        source = FRAME.format("\n".join(f"    {line}" for line in body.splitlines()))
        rule = rule_from(source, {"a": 1, "b": -2, "kept": 0}, {"gain": 9})
        return program_for(config, rule).findings.shots

    return check


@pytest.mark.slow
@pytest.mark.parametrize(
    "body",
    [
        "kept = (a >> 3) + (b >> (a & 63))",
        "kept = a ^ b ^ -5",
        "kept = a << (3 if b > 0 else 1)",
        "kept = a // 8 + b % 16 + a * -3 + ~b",
        "kept = (a & 3 or b) + (a & 1 and b) + (not a & 2)",
        "kept = min(a, b, LIMIT) + max(abs(a), gain) + int(a > b) + bool(b & 4)",
        "kept = 1 if NEGATIVE < a <= b or not up and b & 1 else 2",
        "a, b = b, a\nkept = c = a - b\nkept -= c >> 1",
        "gain += a\nup = up - 2\nkept: int = gain + (up >> 1)",
        "if a > 50:\n    c = 1\nelif a > b:\n    c = 2\nelse:\n    c = b\nkept = c",
        "if a < 0:\n    if b < 0:\n        return gain, b, a, a\n    kept = b\nkept = kept & 9",
        "if LIMIT > 5:\n    kept = a\nelse:\n    kept = a * b",
        "wave = a\nvar = b\nΔ = wave - var\nkept = Δ",
    ],
)
def test_the_sequencer_computes_what_python_does(checked, body):
    assert checked(body) > 2000


FORMS = [
    *(f"{{}} {sign} {{}}" for sign in ("+", "-", "&", "|", "^", "<", ">=", "==", "and", "or")),
    *("-{}", "~{}", "not {}", "abs({})", "{} >> 2", "{} * -3", "{} % 8", "{} if {} else {}"),
    *("min({}, {})", "max({}, {})", "{} >> ({} & 7)", "{} << ({} & 3)", "{} <= {} != {}"),
]


@st.composite
def expressions(draw, depth=3):
    if not depth or not draw(st.integers(0, 5)):
        return draw(st.sampled_from(["a", "b", "a", "b", "up", "gain", "NEGATIVE", "0", "5000"]))
    form = draw(st.sampled_from(FORMS))
    return f"({form.format(*(draw(expressions(depth - 1)) for _ in range(form.count('{}'))))})"


@pytest.mark.slow
@settings(max_examples=12)
@given(expressions(2), expressions(), expressions(2))
def test_random_expressions_agree_with_python(checked, test, yes, no):
    try:
        shots = checked(f"if {test}:\n    kept = {yes} + 0\nelse:\n    b = {no} & 127")
    except InputError as error:
        assume("runs out of registers" not in str(error))
        raise
    assert shots > 2000


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("kept = a * b", "multiplies only by a constant"),
        ("kept = int(a / 2)", "cannot compute a / 2"),
    ],
)
def test_what_the_sequencer_lacks_is_refused_with_its_line(checked, statement, reason):
    with pytest.raises(InputError, match=rf"rule_\d+\.py, line 6\): .*{reason}"):
        checked(statement)


def test_too_many_variables_are_refused_with_a_line(checked):
    names = [f"v{n}" for n in range(12)]
    body = "".join(f"{name} = a + {n}\n" for n, name in enumerate(names))
    with pytest.raises(InputError, match=r"line (\d+)\): the sequencer runs out of registers"):
        checked(f"{body}kept = {' + '.join(names)}")


def test_a_value_that_outgrows_32_bits_is_refused(checked):
    with pytest.raises(InputError, match="differs from the Python rule"):
        checked("kept = (a << 30) >> 30")


def test_a_rule_without_a_def_is_refused(shipped, program_for):
    with pytest.raises(InputError, match="must be a plain def"):
        program_for(shipped(), Rule(lambda up: (up,)))
