"""What fits the sequencer's 15 registers, and what is said of the rest."""

import pytest

from atm_tracker import InputError

pytestmark = pytest.mark.slow

TONES = ["50 Hz", "150 Hz", "250 Hz", "350 Hz"]


def keeping(count, rule_from):
    names = [f"r{n}" for n in range(count)]
    source = f"def rule(up, {', '.join(names)}):\n    return r0, {', '.join(names[1:])}, up\n"
    return rule_from(source, dict.fromkeys(names, 1))


@pytest.mark.parametrize(
    ("name", "kind", "tones"), [("shfsg", "auto", 2), ("hdawg", "auto", 2), ("shfsg", "fixed", 3)]
)
def test_tones_fit_beside_check_shots(shipped, program_for, name, kind, tones):
    config = shipped(
        name, controller__kind=kind, controller__tones=TONES[:tones], lock__check_every=20
    )
    assert program_for(config).findings.shots > 2000


def test_too_many_tones_are_refused_with_what_would_fit(shipped, program_for):
    config = shipped(controller__kind="auto", controller__tones=TONES, lock__check_every=20)
    with pytest.raises(InputError, match=r"each tone 2.* It fits with 2 of controller\.tones"):
        program_for(config)


def test_a_rule_can_keep_nine_registers_if_need_be_without_check_shots(
    shipped, program_for, rule_from
):
    assert program_for(shipped(lock__check_every=0), keeping(9, rule_from)).findings.shots > 2000
    assert program_for(shipped(lock__check_every=20), keeping(7, rule_from)).findings.shots > 2000
    with pytest.raises(InputError, match=r"It fits with lock\.check_every = 0, so with no check"):
        program_for(shipped(lock__check_every=20), keeping(9, rule_from))


def test_more_registers_than_the_host_can_send_are_refused(shipped, program_for, rule_from):
    with pytest.raises(InputError, match=r"the rule keeps 20.* Use fewer"):
        program_for(shipped(), keeping(20, rule_from))


def test_swaps_take_no_more_registers_than_they_must(shipped, program_for, rule_from):
    names = ", ".join(f"r{n}" for n in range(9))
    source = f"""
    def rule(up, {names}):
        r6, r0 = r0, r6
        r2, r6 = r6, r2
        r1 = (up ^ r2) & 255
        return min(5, r6 >> 1), {names}
    """
    rule = rule_from(source, {f"r{n}": n - 4 for n in range(9)})
    assert program_for(shipped(lock__check_every=0), rule).findings.shots > 2000
