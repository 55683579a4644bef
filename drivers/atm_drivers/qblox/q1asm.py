"""The part of Q1ASM (ISA 2) that we write, its timing, and the rules that it has to keep.

The vendor's assembler lets most of these rules be broken, and the sequencer then misbehaves.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

REGISTERS, QUEUE = 64, 32
FULL_SCALE, UNITS_PER_HZ, MAX_NCO_HZ = 32767, 4, 500e6
MIN_WAIT_NS, MAX_WAIT_NS = 4, 65535
LINQ_NS = 480
"""From the end of an integration until a sequencer in another module has the bit."""
TAKEN_JUMP_NS = 12
ARITHMETIC = {
    "add": "+", "sub": "-", "muls32l": "*", "and": "&", "or": "|", "xor": "^", "asl": "<<",
    "asr": ">>",
}  # fmt: skip
JUMPS = {"jl": "<", "jle": "<=", "jg": ">", "jge": ">=", "jz": "==", "jnz": "!="}
"""Each is taken if the last result, which after `cmp` is a difference, compares so with zero."""

# R is a register that is read, W one that is written, and L a label. The others are constants,
# for which a register may stand where the letter is a capital.
_OPERANDS = {
    **dict.fromkeys(ARITHMETIC, "RVW"),
    **dict.fromkeys([*JUMPS, "jmp"], "L"),
    **dict.fromkeys(["wait", "wait_sync", "upd_param"], "t"),
    "nop": "", "stop": "", "move": "VW", "cmp": "RV", "set_mrk": "m", "set_freq": "F",
    "set_awg_offs": "oo", "acquire": "aRt", "fb_acq_tb_id": "it", "fb_pop_data": "iW",
}  # fmt: skip
_MAX_UNITS = round(MAX_NCO_HZ * UNITS_PER_HZ)
_CONSTANTS = {
    "V": ("a number", -(2**31), 2**31 - 1),
    "F": ("a frequency", -_MAX_UNITS, _MAX_UNITS),
    "t": ("a wait", MIN_WAIT_NS, MAX_WAIT_NS),
    "o": ("an offset", -FULL_SCALE - 1, FULL_SCALE),
    "m": ("a marker", 0, 15),
    "a": ("an acquisition", 0, 31),
    "i": ("an id", 0, 255),
}


class Invalid(Exception):
    """A program that a sequencer would refuse, or would not run as it reads."""


class Instruction(NamedTuple):
    name: str
    operands: tuple[int, ...]
    """Constants, the numbers of registers, and the indices of the instructions jumped to."""
    kinds: str
    """R, W, L or C for each operand."""

    def registers(self, kind: str) -> set[int]:
        return {n for n, each in zip(self.operands, self.kinds, strict=True) if each == kind}

    @property
    def cost_ns(self) -> int:
        """The classical processor's time, at the upper end of what Qblox's tools take."""
        if self.name == "muls32l":
            return 24
        return 16 if self.name in ARITHMETIC or self.name == "cmp" else 4


@dataclass(frozen=True)
class Listing:
    instructions: tuple[Instruction, ...]

    def __len__(self) -> int:
        return len(self.instructions)

    def longest_ns(self) -> int:
        """The slowest way from the first instruction to the end. All jumps must be forwards."""
        left = [0] * (len(self) + 1)
        for index, step in reversed(list(enumerate(self.instructions))):
            ways = [] if step.name == "jmp" else [left[index + 1]]
            ways += [TAKEN_JUMP_NS + left[target] for target in step.registers("L")]
            left[index] = step.cost_ns + max(ways)
        return left[0]


def parse(text: str) -> Listing:
    """A label stands on a line of its own. Raises `Invalid`, with the line."""
    labels: dict[str, int] = {}
    lines: list[tuple[int, str]] = []
    for number, line in enumerate(text.splitlines(), 1):
        if (line := _code(line)).endswith(":"):
            labels[line[:-1]] = len(lines)
        elif line:
            lines.append((number, line))
    steps: list[Instruction] = []
    for number, line in lines:
        try:
            step = _instruction(line, labels)
            if steps and _too_soon(steps[-1], step):
                raise Invalid("it reads a register straight after its write")
        except Invalid as reason:
            raise Invalid(f"line {number}, `{line[:60]}`: {reason}") from None
        steps.append(step)
    return Listing(tuple(steps))


def written(lines: Iterable[str]) -> str:
    """The text, with a `nop` wherever a register would be read too soon."""
    out: list[str] = []
    last: Instruction | None = None
    for line in lines:
        code = _code(line)
        if code.endswith(":") or not code:
            out.append(line)
            continue
        step = _instruction(code, None)
        if last and _too_soon(last, step):
            out.append("    nop")
        out.append(f"    {line}")
        last = step
    return "\n".join(out) + "\n"


def _code(line: str) -> str:
    return line.partition("#")[0].strip()


def _too_soon(first: Instruction, second: Instruction) -> bool:
    return "W" in first.kinds and bool(first.registers("W") & second.registers("R"))


def _instruction(line: str, labels: dict[str, int] | None) -> Instruction:
    name, _, rest = line.partition(" ")
    words: Sequence[str] = rest.replace(" ", "").split(",") if rest else ()
    if name not in _OPERANDS or len(words) != len(_OPERANDS[name]):
        raise Invalid("this is no instruction that we use")
    pairs = [_operand(*pair, labels) for pair in zip(words, _OPERANDS[name], strict=True)]
    return Instruction(name, tuple(n for n, _ in pairs), "".join(kind for _, kind in pairs))


def _operand(word: str, form: str, labels: dict[str, int] | None) -> tuple[int, str]:
    if form == "L":
        if labels is not None and not (word.startswith("@") and word[1:] in labels):
            raise Invalid(f"there is no label {word}")
        return labels[word[1:]] if labels else 0, "L"
    if form.isupper() and re.fullmatch(r"R[0-9]{1,2}", word) and int(word[1:]) < REGISTERS:
        return int(word[1:]), "W" if form == "W" else "R"
    if form not in _CONSTANTS or not re.fullmatch(r"-?[0-9]{1,12}", word):
        raise Invalid(f"{word[:20]} cannot stand there")
    what, low, high = _CONSTANTS[form]
    if not low <= int(word) <= high:
        raise Invalid(f"{what} must be from {low} to {high}")
    return int(word), "C"
