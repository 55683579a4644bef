"""A program that is running."""

import math
from array import array
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

from atm_drivers.opx.interpreter.elements import Wiring, demodulate
from atm_drivers.opx.interpreter.expressions import HELPERS, QuaFault
from atm_drivers.opx.interpreter.statements import Translation


def logical_part(config: Any) -> Any:
    """The elements, pulses and waveforms of a config in either of the SDK's protobuf forms."""
    return config.v2.logical_config if config.HasField("v2") else config.v1beta


class Processor:
    """Runs `program`, a `Program.qua_program`, with a protobuf config. Raises `QuaFault`."""

    def __init__(self, program: Any, config: Any, wiring: Wiring, io: list[int]) -> None:
        translation = Translation(program.script, logical_part(config), wiring)
        self.kinds = translation.tags
        self.saved = {tag: array("q") for tag in self.kinds}
        """By the stream's tag. A fixed is in units of 2^-28."""
        self.inputs: dict[str, deque[int]] = defaultdict(deque)
        self.horizon: float = 0
        self.resumed = 0
        self.end: int | None = None
        """The cycle at which the program ended."""
        names: dict[str, Any] = HELPERS | {
            f"o{n}": value for n, value in enumerate(translation.objects)
        }
        names |= {"clock": self, "io": io, "saved": self.saved, "inputs": self.inputs}
        names |= {"demodulate": demodulate, "sliced": _sliced, "waited": _waited}
        names |= {"ends": self._ends}
        try:
            exec(translation.source, names)
        except (SyntaxError, RecursionError, MemoryError):
            raise QuaFault("the program is nested too deeply to be interpreted") from None
        self._steps: Iterator[None] = names["run"]()

    def run(self, until: float = math.inf) -> None:
        """Go on to this cycle, or a little past it. It stops early to wait for an input stream."""
        self.resumed, self.horizon = int(min(self.horizon, 2**62)), until
        if self.end is None:
            next(self._steps)

    def _ends(self, cycle: int) -> None:
        self.end = cycle


def _waited(cycles: int) -> int:
    if cycles < 4:
        raise QuaFault(f"a wait of {cycles} cycles is under the least, which is 4")
    return cycles


def _sliced(cells: list[int], chunk: int, window: int) -> int:
    if len(cells) * chunk != window:
        raise QuaFault(f"{len(cells)} slices of {chunk} cycles must fill weights of {window}")
    return len(cells)
