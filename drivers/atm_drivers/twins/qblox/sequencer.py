"""One of the twin's sequencers. What the driver sets on it is kept by Qblox's dummy transport."""

import json
from typing import Any

from atm_drivers.qblox.check import signed
from atm_drivers.qblox.config import Place
from atm_drivers.qblox.core import Core, Wiring
from atm_drivers.qblox.q1asm import REGISTERS


class TwinSequencer:
    def __init__(self, place: Place, dummy: Any) -> None:
        self.place, self._dummy, self._key = place, dummy, str(place.sequencer)
        self.program = ""
        self.core: Core | None = None
        """Its last run."""
        self.state, self.errors, self.forced = "IDLE", list[str](), False
        self.offset, self.markers = 0j, 0
        """What it has left on its outputs."""
        self.read_settings()

    def read_settings(self) -> None:
        dummy = self._dummy
        dummy._get_sequencer_config([self._key], [], b"")
        settings = json.loads(dummy._decode_bin(dummy._bin_out))
        self.awg, self.acq = settings["awg"][0], settings["acq"][0]
        self.synced: bool = settings["seq_proc"]["sync_en"]
        self.dacs: list[list[int]] = dummy._channelmap[self._key]
        """Those of the paths 0 and 1."""
        self.adcs: list[list[int]] = dummy._acq_channelmap.get(self._key, [[], []])

    def lo_hz(self, number: int) -> float | None:
        """None while it is off."""
        port = self._dummy._port_cfg.get(f"out{number}", {})
        return float(port.get("lo_freq", 0)) if int(port.get("lo_ena", 0)) else None

    def start(self, wiring: Wiring, now_ns: int) -> Core:
        self.read_settings()
        words = self._dummy._sequencer_regs[self._key]
        registers = [signed(words[f"R{n}"]) for n in range(REGISTERS)]
        self.core = core = Core(self.program, registers, wiring, now_ns, self.awg["nco"]["freq_hz"])
        core.offset = core.next_offset = self.offset
        core.markers = core.next_markers = self.markers
        self.state = "RUNNING"
        return core

    def settle(self, now_ns: int) -> None:
        """The core runs ahead, and its end shows only when the time has come."""
        core = self.core
        if core and self.state == "RUNNING" and not core.waits_for and core.end_ns <= now_ns:
            self.errors += [core.fault.flag] if core.fault else []
            self._end(core, core.offset, core.markers)

    def stop(self) -> None:
        """It takes the worst: a stop in mid-run leaves the run's strongest offset on."""
        if self.core and self.state == "RUNNING":
            self.core.waits_for, self.forced = None, True
            self._end(self.core, self.core.strongest, 15)
        self.state = "STOPPED"

    def status(self) -> str:
        infos = ["FORCED_STOP"] * self.forced + ["ACQ_BINNING_DONE"] * (self.state == "STOPPED")
        flags = ("".join(f"{flag}," for flag in each) for each in (infos, [], self.errors))
        return ";".join(["ERROR" if self.errors else "OKAY", self.state, *flags, ""])

    def clear_flags(self) -> None:
        self.errors, self.forced = [], False

    def fill(self, acquisition: int, number: int, bit: int) -> None:
        """Bins add up, as on the instrument."""
        names = self._dummy._acq_metadata.get(self._key, {})
        name = next((name for name in names if int(names[name]["index"]) == acquisition), None)
        bins = self._dummy._acq_acquisitions[self._key][name]["acq"]["bins"] if name else []
        if 0 <= number < len(bins):
            old = bins[number]
            count, ones = old["avg_cnt"] + 1, old["thres"] + bit
            bins[number] = {"valid": True, "int": old["int"], "thres": ones, "avg_cnt": count}
        elif not self.errors:
            self.errors.append("ACQ_BIN_INDEX_INVALID" if name else "ACQ_INDEX_INVALID")

    def _end(self, core: Core, offset: complex, markers: int) -> None:
        self.state, self.offset, self.markers = "STOPPED", offset, markers
        words = {f"R{n}": value % 2**32 for n, value in enumerate(core.registers)}
        self._dummy._sequencer_regs[self._key].update(words)
