"""The uploaded program as time passes. This is all that the twin's firmware knows of it."""

from typing import Any

from atm_drivers.twins.zurich.wiring import TwinWiring
from atm_drivers.zurich.mailbox import SIZE
from atm_drivers.zurich.sequencer import Sequencer


class Playback:
    def __init__(self, wiring: TwinWiring, values: dict[str, Any], awg: str) -> None:
        self._bench, self._values, self._awg = wiring, values, awg
        self._registers = [f"{awg}/userregs/{n}" for n in range(SIZE)]
        self._sequencer: Sequencer | None = None
        self.clock_error = 0.0
        """By what fraction the instrument's clock is faster than the host's."""

    def start(self, time_s: float) -> None:
        self._sequencer, self._clock_hz = self._bench.start(time_s)
        self._started_s = self._reached_s = time_s

    def advance(self, time_s: float) -> None:
        """Bring the nodes that the program writes up to `time_s`. At its end, `enable` falls."""
        sequencer, values = self._sequencer, self._values
        if sequencer is None or time_s <= self._reached_s:
            return
        self._reached_s = time_s
        sequencer.user_registers = [values[path] for path in self._registers]
        elapsed_s = (time_s - self._started_s) * (1 + self.clock_error)
        if sequencer.advance(elapsed_s * self._clock_hz):
            self._sequencer, values[f"{self._awg}/enable"] = None, 0
        values.update(zip(self._registers, sequencer.user_registers, strict=True))
        for index, frequency in sequencer.oscillators.items():
            if (path := f"oscs/{index}/freqawg") in values:
                values[path] = frequency * self._clock_hz

    def stop(self) -> None:
        self._sequencer = None
