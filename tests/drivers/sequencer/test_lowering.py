"""The lowered form, run by a strict interpreter, against Python itself."""

import runpy
from itertools import count
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atm_drivers.sequencer.arithmetic import MEANING
from atm_drivers.sequencer.check import Mismatch, trials
from atm_drivers.sequencer.form import (
    LOGIC,
    Assign,
    Choice,
    Operation,
    Variable,
    assignments,
    is_test,
)
from atm_drivers.sequencer.lowering import lower
from atm_drivers.sequencer.shot import OUTCOME, PLAYED, PROBE, lower_shot
from atm_tracker import InputError, load_config
from atm_tracker.base.grid import Grid
from atm_tracker.control.build import build_controller

FRAME = """
import math
LIMIT, NEGATIVE, PAIR = 20, -7, (3, -4)
def clamp(value, low=NEGATIVE, high=LIMIT):
    if value < low:
        return low
    return min(value, high)
def swapped(a, b):
    if a > b:
        return b, a
    return a, b
def total(first, *others):
    return first + total(*others) if others else first
def for_ever(a):
    return for_ever(a + 1)
def rule(a, b, c):
{}
    return a, b, c
"""
STYLES = ({}, {"branches": False}, {"flat": True}, {"flat": True, "reuse": False})
TAKEN = set()
INPUTS = [(a, b, 5) for a in (-128, -9, -1, 0, 1, 8, 77) for b in (-50, -1, 0, 3, 36)]


def evaluate(value, variables, eager):
    """Refuses whatever the form promises to leave out."""
    if isinstance(value, Choice):
        assert is_test(value.test)
        sides = (value.yes, value.no)
        for side in sides * eager:
            evaluate(side, variables, eager)
        result = evaluate(sides[not evaluate(value.test, variables, eager)], variables, eager)
    elif isinstance(value, Operation):
        left, right = (evaluate(side, variables, eager) for side in (value.left, value.right))
        assert value.sign not in LOGIC or (is_test(value.left) and is_test(value.right))
        assert value.sign not in ("<<", ">>") or 0 <= right < 32
        assert value.sign != ">>" or left >= 0
        result = int(MEANING[value.sign](left, right))
    elif isinstance(value, Variable):
        result = variables[value.name]
    else:
        return value
    result = (result + 2**31) % 2**32 - 2**31
    assert eager or value.bounds.low <= result <= value.bounds.high
    return result


def branches_in(statements):
    for step in statements:
        if not isinstance(step, Assign):
            yield step
            yield from branches_in([*step.yes, *step.no])


def execute(statements, variables, eager):
    for step in statements:
        if isinstance(step, Assign):
            variables[step.name] = evaluate(step.value, variables, eager)
        else:
            assert not eager
            holds = evaluate(step.test, variables, eager)
            TAKEN.add((id(step), holds))
            execute(step.yes if holds else step.no, variables, eager)
    return variables


@pytest.fixture(scope="module")
def function_of(tmp_path_factory):
    folder, numbers = tmp_path_factory.mktemp("rules"), count()

    def make(body):
        path = folder / f"rule_{next(numbers)}.py"
        path.write_text(FRAME.format("    " + body.replace("\n", "\n    ")), encoding="utf-8")
        return runpy.run_path(str(path))["rule"]

    return make


def agrees(function):
    for style in STYLES:
        statements = lower(function, [*map(Variable, "abc")], "abc", **style)
        branches = style.get("branches", True)
        for step in assignments(statements) if "flat" in style else ():
            assert not is_test(step.value)
            sides = (
                (step.value.left, step.value.right)
                if isinstance(step.value, Operation)
                else [step.value]
            )
            assert all(isinstance(side, int | Variable) for side in sides)
        for values in INPUTS:
            after = execute(statements, dict(zip("abc", values, strict=True)), not branches)
            assert tuple(after[name] for name in "abc") == function(*values)


@pytest.mark.parametrize(
    "body",
    [
        "c = (a >> 3) + (b >> (a & 63)) + (-5 >> (a & 3))",
        "if b >= 0 and b < 9:\n    c = (a << b) + (a >> (8 - b))",
        "c = a // 8 + b % 16 + a * -3 + ~b + a * b + (a ^ b ^ -5)",
        "c = (a & 3 or b) + (a & 1 and b) + (not a & 2)",
        "c = min(a, b, LIMIT) + max(abs(a), c) + int(a > b) + bool(b & 4)",
        "a, b, c = b, c, a",
        "(a, b), c = d = swapped(a, b), a\nc -= d[0][1] + PAIR[-1]",
        "c = clamp(a) + clamp(b, 0) + total(a, *PAIR, *(b, c)[:1])",
        "if a > 50:\n    d = 1\nelif a > b:\n    d = 2\nelse:\n    d = b\nc = d",
        "if a > 0:\n    d = b + 1\nif a > 5:\n    c = d",
        "if a < 0:\n    if b < 0:\n        return c, a, a\n    c = b\nc = c & 9",
        "if a < 0:\n    a = 0\nif a > 40:\n    a = 40\nc = a >> 2",
        "if LIMIT > 5:\n    c = a\nelse:\n    c = a / b",
        "t0 = a + 1\nΔ = t0 - b\nc: int = Δ",
    ],
)
def test_the_form_computes_what_python_does(function_of, body):
    agrees(function_of(body))


FORMS = [
    *(f"{{}} {sign} {{}}" for sign in ("+", "-", "&", "|", "^", "<", ">=", "==", "and", "or")),
    *("-{}", "~{}", "not {}", "abs({})", "{} >> 2", "{} * -3", "{} % 8", "{} if {} else {}"),
    *("min({}, {})", "clamp({})", "{} >> ({} & 63)", "{} << ({} & 3)", "{} <= {} != {}"),
]


@st.composite
def expressions(draw, depth=2):
    if not depth or not draw(st.integers(0, 3)):
        return draw(st.sampled_from(["a", "b", "c", "d", "NEGATIVE", "0", "1"]))
    form = draw(st.sampled_from(FORMS))
    return f"({form.format(*(draw(expressions(depth - 1)) for _ in range(form.count('{}'))))})"


@st.composite
def blocks(draw, depth=2):
    lines, names = [], st.sampled_from("abcd")
    for kind in draw(st.lists(st.integers(0, 3 if depth else 1), min_size=1, max_size=3)):
        if kind == 0:
            lines.append(f"{draw(names)} = {draw(expressions())} % 256 - 99")
        elif kind == 1:
            lines.append("{}, {} = {}, {}".format(*(draw(names) for _ in range(4))))
        else:
            yes = draw(blocks(depth - 1)) + ["return d, a, b"] * draw(st.booleans())
            lines += [f"if {draw(expressions())}:", *(f"    {line}" for line in yes)]
            lines += ["else:", *(f"    {line}" for line in draw(blocks(0)))] * (kind == 3)
    return lines


@pytest.mark.slow
@settings(max_examples=80)
@given(blocks())
def test_random_functions_agree_with_python(function_of, lines):
    agrees(function_of("\n".join(["d = a - b", *lines])))


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("c = a // 3", "power of two, not by 3"),
        ("c = a % (b | 1)", "only by a positive constant"),
        ("c = int(a / 2)", "cannot compute a / 2"),
        ("c = int(a > 0.5)", "only integers, not 0.5"),
        ("c = (1, 2)[a]", r"cannot compute \(1, 2\)\[a\]"),
        ("c = round(a)", "cannot call round"),
        ("c = math.isqrt(a)", "cannot call math.isqrt"),
        ("c = clamp()", "clamp cannot be called so"),
        ("c = PAIR + 1", "PAIR must be an integer"),
        ("a, b = 1, 2, 3", "needs 2 values"),
        ("c = d; d = 1", "d is read before it is assigned"),
        ("c = a << 40", "shift by 40"),
        ("c = a & 0xFFFFFFFF & 7", "does not fit the sequencer's 32 bits"),
        ("c = 1 if __name__ else 0", "must be an integer constant, not str"),
        ("for d in range(2): c = d", "can only assign, branch and return"),
        ("if a: return a, b", "as many integers on every path"),
    ],
)
def test_what_no_sequencer_has_is_refused_with_its_line(function_of, statement, reason):
    with pytest.raises(InputError, match=rf"rule_\d+\.py, line 17\): .*{reason}"):
        lower(function_of(statement), [*map(Variable, "abc")], "abc")


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("c = for_ever(a)", "go deeper than"),
        (
            "".join(f"if a & {n}:\n    if b & {n}:\n        return a, a, a\n" for n in range(40)),
            "longer than 2,000",
        ),
    ],
)
def test_a_translation_without_an_end_is_refused(function_of, body, reason):
    with pytest.raises(InputError, match=reason):
        lower(function_of(body), [*map(Variable, "abc")], "abc")


def check(shot, eager):
    shots = 0
    for trial in trials(shot):
        kept = trial.values
        for _ in range(trial.shots):
            aimed = execute(shot.aim, dict(zip(shot.persistent, kept, strict=True)), eager)
            variables = {name: aimed[name] for name in shot.persistent}
            variables[OUTCOME] = trial.answer(aimed[PLAYED], aimed[PROBE])
            execute(shot.update, variables, eager)
            kept = [variables[name] for name in shot.persistent]
        trial.finish(kept)
        shots += trial.shots
    return shots


def controller_of(**overrides):
    config = load_config({}, {key.replace("__", "."): value for key, value in overrides.items()})
    return build_controller(config, Grid.around(config.loop))


@pytest.mark.slow
@pytest.mark.parametrize("branches", [True, False])
@pytest.mark.parametrize(
    "overrides",
    [
        {"controller__kind": "auto", "lock__check_every": 20, "controller__tones": ["50 Hz"]},
        {"controller__kind": "auto", "lock__check_every": 0},
        {"controller__kind": "fixed", "loop__probes": "single", "lock__check_every": 5},
        {"controller__kind": "binary-search", "loop__probes": "paired"},
    ],
)
def test_a_shot_equals_the_controller_on_the_host(overrides, branches):
    shot = lower_shot(controller_of(**overrides), branches=branches)
    assert check(shot, not branches) > 2000
    assert len(shot.scratch) <= (9 if branches else 40)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["auto", "binary-search"])
def test_the_made_up_outcomes_take_the_branches_of_the_schedule_and_the_rule(kind):
    shot = lower_shot(controller_of(controller__kind=kind, lock__check_every=20))
    TAKEN.clear()
    check(shot, eager=False)
    missed = {
        (Path(step.place.file).name, step.place.line, side)
        for step in branches_in([*shot.aim, *shot.update])
        for side in (0, 1)
        if (id(step), side) not in TAKEN
    }
    # The limits of auto's gain and doubt are thousands of shots away.
    assert {file for file, *_ in missed} <= {"auto.py"}
    assert len(missed) <= 8


@pytest.mark.slow
def test_the_check_misses_no_assignment_that_is_wrong():
    shot = lower_shot(controller_of(controller__kind="binary-search", lock__check_every=20))
    for step in assignments(shot.update):
        if step.name in shot.persistent:
            right = step.value
            object.__setattr__(step, "value", Operation("+", right, 1))
            with pytest.raises((Mismatch, AssertionError)):
                check(shot, eager=False)
            object.__setattr__(step, "value", right)
