"""Read the assembly listing in a compiled program.

The vendor does not document the listing. What each opcode and address means here is inferred from
the compiler's output, so anything else is refused.
"""

import io
from enum import IntEnum

from elftools.elf.elffile import ELFFile

Instruction = tuple[int, int, int, int]
"""The operation, then its registers and numbers in the listing's order. A label is an index."""

ADDI, ADDR, SUBR, ANDI, ANDR, ORI, ORR, XNORI, SSL, SSR = range(10)
BRZ, BRNZ, BRGZ, LD, ST, WVFET, WVFS, WWVF, NOP, END = range(10, 20)
_SHAPES = {  # r is a register, n a number, l a label
    "addi rrn": ADDI,
    "addiu rrn": ADDI,
    "addr rr": ADDR,
    "subr rr": SUBR,
    "andi rrn": ANDI,
    "andr rr": ANDR,
    "ori rrn": ORI,
    "orr rr": ORR,
    "xnori rrn": XNORI,
    "ssl rr": SSL,
    "ssr rr": SSR,
    "jmp l": BRZ,
    "brz rl": BRZ,
    "brnz rl": BRNZ,
    "brgz rl": BRGZ,
    "ld rn": LD,
    "st rn": ST,
    "wvfet rn": WVFET,
    "wvfs nrn": WVFS,
    "wwvf ": WWVF,
    "end ": END,
    # These set up the playback, fetch waveforms, or tell the firmware of a user register.
    **dict.fromkeys(("cwvf n", "prf rrn", "wprf ", "trap ", "nop "), NOP),
}


class Address(IntEnum):
    """What `ld` and `st` reach, besides the user registers at 0 to 15."""

    TRAP_KIND = 16
    TRAP_INDEX = 17
    HDAWG_LOW = 23
    HDAWG_COMMIT = 24
    HDAWG_HIGH = 25
    TRIGGER = 34
    WAIT = 105
    SWEEP_COMMIT = 140
    SWEEP_INDEX = 141
    START_LOW = 142
    START_HIGH = 143
    STEP_LOW = 144
    STEP_HIGH = 145
    SETUP = 146
    QA_RESULT = 192


_REACHED = {LD: {*range(16), Address.TRIGGER, Address.QA_RESULT}, ST: {*range(16), *Address}}


class UnknownInstruction(Exception):
    """The listing has something whose meaning is not known."""


def section(elf: bytes, name: str) -> bytes:
    """One section of a compiled program, or nothing."""
    found = ELFFile(io.BytesIO(elf)).get_section_by_name(name)
    return bytes(found.data()) if found else b""


def decode(listing: str) -> list[Instruction]:
    """Raises `UnknownInstruction`, even for a line that would never be reached."""
    lines: list[list[str]] = []
    labels: dict[str, int] = {}
    for line in listing.splitlines():
        *names, text = line.split(":")
        labels |= {name.strip(): len(lines) for name in names}
        if words := text.replace(",", " ").split():
            lines.append(words)
    if lines[-1:] != [["end"]] or len(lines) in labels.values():
        raise UnknownInstruction("the listing is missing, or does not close with `end`")
    return [_instruction(words, labels) for words in lines]


def _instruction(words: list[str], labels: dict[str, int]) -> Instruction:
    name, *operands = words
    unknown = UnknownInstruction(f"the listing has the unknown instruction `{' '.join(words)}`")
    shape = "".join("l" if word in labels else "r" if word[0] == "R" else "n" for word in operands)
    try:
        operation = _SHAPES[f"{name} {shape}"]
        values = [labels[w] if w in labels else int(w.removeprefix("R")) for w in operands]
    except (KeyError, ValueError):
        raise unknown from None
    if any(not 0 <= value < 16 for kind, value in zip(shape, values, strict=True) if kind == "r"):
        raise unknown
    # A jump is a branch on R0, which is always zero.
    first, second, third, *_ = [0] * (name == "jmp") + values + [0] * 3
    if operation in _REACHED and second not in _REACHED[operation]:
        raise unknown
    return operation, first, second, signed(third << 12) if name == "addiu" else third


def signed(word: int) -> int:
    """The low 32 bits, in two's complement."""
    return (word + 0x8000_0000 & 0xFFFF_FFFF) - 0x8000_0000
