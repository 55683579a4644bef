"""The twin's sequencer, wired to the simulated qubit. It knows only what was uploaded and set."""

import json
from collections import deque
from typing import Any

import numpy as np

from atm_drivers.twins.qubit import nearest_tick_s
from atm_drivers.twins.zurich.signal_path import (
    SignalPath,
    as_probe,
    marker_starts_readout,
    seen_by_input,
)
from atm_drivers.zurich.keys import ZurichKeys
from atm_drivers.zurich.listing import Address, UnknownInstruction, decode, section
from atm_drivers.zurich.sequencer import Pulse, Sequencer
from atm_drivers.zurich.settings import QA, awg_path
from atm_sim.qubit import SimulatedQubit
from atm_tracker.driver_api import Complexes, Config, Floats, InputError, Options, SampledPulse

_LOGGER = f"{QA}/readout/result"


class TwinWiring:
    """The cables are those of the wiring diagram, to the sockets that `[zurich]` names."""

    def __init__(self, config: Config, options: Options, values: dict[str, Any]) -> None:
        self._zurich, self._values = config.section(ZurichKeys), values
        self._awg, self._rabi_hz = awg_path(self._zurich), config.pulse.probe().peak_hz
        self.qubit = SimulatedQubit(config, options.seed, options.duration_s)
        self.larmor_hz: deque[float] = deque()
        """At each shot since the program's start, until it is taken away."""
        self._shapes: list[SampledPulse] = []
        self._probes: dict[tuple[int, SignalPath], tuple[SampledPulse, float]] = {}
        self.load_program(b"")

    def truth(self, job: str, shots: slice) -> Floats:
        """One program may play for days, so a shot's truth is kept only until it is asked for."""
        return np.array([self.larmor_hz.popleft() for _ in range(shots.start, shots.stop)])

    def load_program(self, elf: bytes) -> None:
        self._elf = elf
        declared = json.loads((elf and section(elf, ".waveforms")) or "{}").get("waveforms", [])
        self._lengths = [int(wave["length"]) for wave in declared]
        self._sequencer: Sequencer | None = None
        self._waves: dict[int, Complexes] = {}
        self._table: dict[int, tuple[int, int]] = {}

    def load_wave(self, index: int, raw: Any) -> None:
        """`raw` has I and Q in turn, as 16-bit words."""
        if index >= len(self._lengths) or 2 * self._lengths[index] != len(raw):
            raise RuntimeError(f"Waveform {index} does not match the program's placeholder.")
        levels = np.asarray(raw, dtype=np.uint16).view(np.int16) / 32767
        self._waves[index] = levels[0::2] + 1j * levels[1::2]
        self._probes.clear()

    def load_table(self, text: str) -> None:
        entries = {entry["index"]: entry["waveform"] for entry in json.loads(text)["table"]}
        self._table = {n: (w["index"], w.get("samplingRateDivider", 0)) for n, w in entries.items()}
        self._probes.clear()

    def start(self, start_s: float) -> tuple[Sequencer, float]:
        """The uploaded program as it starts at `start_s`, and the frequency of its clock."""
        try:
            sequencer = self._sequencer or Sequencer(decode(section(self._elf, ".asm").decode()))
        except UnknownInstruction as reason:
            raise InputError(f"--dry-run: the twin cannot run the program: {reason}.") from None
        zurich, values, qubit = self._zurich, self._values, self.qubit
        path, heard = SignalPath.read(zurich, values), self._heard()
        marker, logged = marker_starts_readout(zurich, values), list[int]()
        oscillator = values[f"sines/{2 * zurich.channel}/oscselect"] if zurich.hdawg else 0
        self._sequencer, self.larmor_hz = sequencer, deque()

        def answer(pulse: Pulse) -> int:
            if self._table[pulse.entry][0] not in self._waves:
                return 0  # A user's own pulse, which does not reach the twin's qubit.
            probe, shift_hz = self._probe(pulse.entry, path)
            carrier_hz = path.carrier_hz(pulse.oscillators.get(oscillator, 0.0)) + shift_hz
            time_s = nearest_tick_s(qubit, start_s + pulse.start / path.clock_hz)
            bit = qubit.shoot(probe, carrier_hz, time_s)
            self.larmor_hz.append(qubit.last_larmor_hz)
            if not marker or pulse.marked is None:
                bit = 0  # Nothing started the readout.
            elif heard == Address.QA_RESULT and values[f"{_LOGGER}/enable"]:
                logged.append(bit)
                if len(logged) == values[f"{_LOGGER}/length"]:
                    values[f"{_LOGGER}/enable"] = 0
                    values[f"{_LOGGER}/data/0/wave"] = np.array(logged)
            return seen_by_input(zurich, values, bit) if pulse.source == heard else 0

        lengths = {n: self._lengths[w] << rate for n, (w, rate) in self._table.items()}
        sequencer.start([], lengths, answer)
        return sequencer, path.clock_hz

    def _probe(self, entry: int, path: SignalPath) -> tuple[SampledPulse, float]:
        if (entry, path) not in self._probes:
            wave, divider = self._table[entry]
            samples = path.envelope(self._waves[wave]) * self._rabi_hz
            probe, shift_hz = as_probe(samples, path.clock_hz / 2**divider, self._shapes)
            # The simulated wiring mirrors a whole waveform, with the shift that is in it.
            swapped = self.qubit.sim.swapped_sideband
            self._probes[entry, path] = probe, -shift_hz if swapped else shift_hz
        return self._probes[entry, path]

    def _heard(self) -> Address | None:
        """The address at which the settings let the sequencer see the outcome."""
        zurich, values = self._zurich, self._values
        if zurich.readout == "qa":
            wanted = {"mode": 1, "generator/enable": 1, "generator/auxtriggers/0/channel": 0}
            armed = all(values[f"{QA}/{path}"] == value for path, value in wanted.items())
            starts = "startQA" in values[f"{QA}/generator/sequencer/program"]
            return Address.QA_RESULT if armed and starts else None
        trigger = [values[f"{self._awg}/auxtriggers/1/{leaf}"] for leaf in ("channel", "slope")]
        return Address.TRIGGER if trigger == [zurich.outcome_input, 0] else None
