"""Q1ASM as a Python generator, for `Core` to run. Only parsed numbers get into its source."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from atm_drivers.qblox.q1asm import ARITHMETIC, JUMPS, TAKEN_JUMP_NS, Instruction, parse
from atm_tracker.driver_api import Complexes

Compiled = Callable[[Any, list[int]], Iterator[str]]
"""It takes a `Core` and its signed registers, and yields what it has to wait for."""
_CALLS = {
    "stop": "core.queue(0); return",
    "wait": "core.queue({0})",
    "wait_sync": "yield 'sync'; core.queue({0})",
    "upd_param": "core.update({0})",
    "set_mrk": "core.next_markers = {0}",
    "set_freq": "core.set_frequency({0})",
    "set_awg_offs": "core.next_offset = complex({0}, {1})",
    "acquire": "core.acquiring = {0}, {1}, core.update({2}); yield 'acquire'",
    "fb_acq_tb_id": "core.queue({1}); core.sends = {0}",
    "fb_pop_data": "{1} = yield from core.pop({0})",
    "move": "{1} = {0}",
    "cmp": "result = {0} - {1}",
    "nop": "pass",
}


@dataclass(frozen=True, eq=False)
class Steps:
    """A straight run of offsets that each last as long. It is the same object in every shot."""

    levels: Complexes
    step_ns: int
    cost_ns: int


@lru_cache(maxsize=64)
def translate(text: str) -> Compiled:
    """Raises `Invalid` for what `parse` refuses."""
    steps = parse(text).instructions
    jumps = [index for index, step in enumerate(steps) if step.kinds == "L"]
    starts = {0, len(steps), *(n + 1 for n in jumps), *(steps[n].operands[0] for n in jumps)}
    runs: list[Steps] = []
    source = ["def run(core, r):", " at = result = 0", " while True:"]
    for start, end in pairwise(sorted(starts)):
        source += [f"  if at == {start}:", f"   at = {end}"]
        source += [f"   {line}" for line in _straight(steps[start:end], start, runs)]
    source += [f"  if at == {len(steps)}:", "   core.run_out(); yield"]
    scope: dict[str, Any] = {"runs": runs}
    exec("\n".join(source), scope)
    compiled: Compiled = scope["run"]
    return compiled


def _straight(steps: Sequence[Instruction], start: int, runs: list[Steps]) -> Iterator[str]:
    """Instructions of which only the first is jumped to, and only the last jumps."""
    match steps:
        case [("wait", [ns], _), ("sub", [a, 1, b], "RCW"), ("jnz", to, _)] if (
            a == b and start in to
        ):  # A long wait, which needs no counting.
            cost_ns = sum(step.cost_ns for step in steps) + TAKEN_JUMP_NS
            yield f"core.repeat(r[{a}] & 0xFFFFFFFF or 2**32, {ns}, {cost_ns}); r[{a}] = result = 0"
            return
    index = spent_ns = 0
    while index < len(steps):
        if run := _offset_run(steps, index):
            yield f"core.time_ns += {spent_ns}; core.play(runs[{len(runs)}])"
            runs.append(run)
            index, spent_ns = index + 2 * len(run.levels), 0
            continue
        step = steps[index]
        index, spent_ns = index + 1, spent_ns + step.cost_ns
        if "core." in (line := _python(step)):
            line, spent_ns = f"core.time_ns += {spent_ns}\n   {line}", 0
        yield line
    if spent_ns:
        yield f"core.time_ns += {spent_ns}"


def _offset_run(steps: Sequence[Instruction], start: int) -> Steps | None:
    end = start
    while [step.name for step in steps[end : end + 2]] == ["set_awg_offs", "upd_param"]:
        if steps[end + 1] != steps[start + 1]:
            break
        end += 2
    if end - start < 4:
        return None
    levels = np.array([complex(*step.operands) for step in steps[start:end:2]])
    first, second = steps[start : start + 2]
    return Steps(levels, second.operands[0], first.cost_ns + second.cost_ns)


def _python(step: Instruction) -> str:
    pairs = zip(step.operands, step.kinds, strict=True)
    words = [f"r[{number}]" if kind in "RW" else f"({number})" for number, kind in pairs]
    if step.name in ARITHMETIC:
        first, second, target = words
        if step.name in ("asl", "asr"):
            second = f"core.shift({second})"
        return (
            f"result = {first} {ARITHMETIC[step.name]} {second}; "
            f"{target} = (result + 0x80000000 & 0xFFFFFFFF) - 0x80000000"
        )
    if step.kinds == "L":
        test = f"result {JUMPS[step.name]} 0" if step.name in JUMPS else "True"
        return f"if {test}: at = {words[0]}; core.time_ns += {TAKEN_JUMP_NS}"
    return _CALLS[step.name].format(*words)
