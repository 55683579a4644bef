"""One qubit's sequencers on the instrument. Call every method inside `vendor_errors`."""

from collections.abc import Collection, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from qblox_instruments.types import AcquisitionEncodingConfig

from atm_drivers.qblox.check import signed
from atm_drivers.qblox.config import Mixed, Place
from atm_drivers.qblox.connection import Connection
from atm_drivers.qblox.plan import QbloxLayout
from atm_drivers.qblox.programs import SILENCE, Programs
from atm_drivers.qblox.settings import settings
from atm_drivers.sequencer.clock import Clock
from atm_tracker.driver_api import BackendError, Bytes, hz, seconds

ACQUISITION = "atm_outcomes"
_BUSY = ("RUNNING", "Q1_STOPPED")
_POLL_S = 1e-3
_HARMLESS = ("ACQ_SCOPE", "ACQ_BINNING_DONE", "DISARMED")


def sequence(text: str, bins: int = 0) -> dict[str, Any]:
    """As the driver's parameter `sequence` takes it."""
    acquisitions = {ACQUISITION: {"num_bins": bins, "index": 0}} if bins else {}
    return {"program": text, "waveforms": {}, "weights": {}, "acquisitions": acquisitions}


class Sequencers:
    def __init__(self, connection: Connection, plan: QbloxLayout, clock: Clock) -> None:
        self._connection, self.plan, self._clock = connection, plan, clock
        self.places = [part.place for part in plan.qblox.parts.values()]
        self.programs: Programs | None = None
        """Those that are uploaded. None once the lab may have changed anything."""
        self.warnings: list[str] = []
        self._found: dict[tuple[Place, str], Any] = {}  # the lab's values of what we changed
        self._synced = False
        self.may_play = False
        """Whether a block was started, and has been neither silenced nor seen to end well."""

    @property
    def touched(self) -> bool:
        """Whether `release` has anything to do."""
        return self.may_play or self._synced or bool(self._found)

    def claim(self, programs: Programs, ours: Collection[Place]) -> None:
        """Set up, unless these programs are in place. `ours` are all qubits' sequencers."""
        if self.programs is programs:
            return
        connection, qblox = self._connection, self.plan.qblox
        fresh, self.programs = self.programs is None, None
        if fresh:
            for key, part in qblox.parts.items():
                connection.require(key, part)
            self.halt()
            self._refuse_if_busy()
            if troubles := connection.troubles(ours):
                raise BackendError("; ".join(troubles))
            self.check_oscillators(may_set=qblox.set_lo)
            self._set_up()
        for program in programs.all:
            bins = self.plan.block_shots if program is programs.sensor else 0
            connection.upload(program.part.place, sequence(program.text, bins))
        self.programs = programs

    def release(self) -> None:
        """Leave no output on, no sync, and the parameters as they were found."""
        self.programs = None
        self.halt()
        self.sync(False)
        while self._found:
            (place, name), value = next(reversed(self._found.items()))
            self._set(place, name, value)
            self._found.popitem()

    def check_oscillators(self, may_set: bool = False) -> None:
        """An LO serves other sequencers too. One that moved would falsify every frequency."""
        for key, part in self.plan.qblox.parts.items():
            if isinstance(part, Mixed) and part.oscillator and part.lo_hz:
                parameters = self._connection.module(part.slot).parameters
                frequency, on = (parameters[f"{part.oscillator}_{end}"] for end in ("freq", "en"))
                found_hz, was_on = frequency.get(), on.get()
                if abs(found_hz - part.lo_hz) < 0.5 and was_on:
                    continue
                if not may_set:
                    raise BackendError(
                        f"{key}.lo is {hz(part.lo_hz, None)}, but module{part.slot}."
                        f"{frequency.name} is {hz(found_hz, None) if was_on else 'off'}. Set it "
                        "and turn it on, or let us with qblox.set_lo = true"
                    )
                frequency.cache.invalidate()  # The driver skips a change that it thinks small.
                frequency.source.cache.invalidate()
                frequency.set(round(part.lo_hz))
                on.set(True)

    def sync(self, on: bool) -> None:
        """It may be on only while they take part in each block that is started."""
        if on != self._synced:
            self._synced = True
            for place in self.places:
                self._set(place, "sync_en", on)
            self._synced = on

    def arm(self, values: Mapping[str, int]) -> None:
        assert self.programs
        self.may_play = True
        self.sync(True)
        self._sensor.delete_acquisition_data(ACQUISITION)  # Bins add up from run to run.
        for program in self.programs.all:
            sequencer = self._connection.sequencer(program.part.place)
            sequencer.set_sequencer_registers(program.words(values))
            sequencer.arm_sequencer()

    def start(self) -> None:
        for place in self.places:
            self._connection.sequencer(place).start_sequencer()

    def ended(self) -> bool:
        """Whether the block is over and binned. Raises if a sequencer has failed."""
        for place in self.places:
            status = self._connection.sequencer(place).get_sequencer_status()
            infos = [flag.name for flag in status.info_flags]
            warned = [f.name for f in status.warn_flags if not f.name.startswith(_HARMLESS)]
            errors = [flag.name for flag in status.err_flags]
            if errors := errors or [name for name in (*infos, *warned) if name == "FORCED_STOP"]:
                raise BackendError(f"{place} reports {', '.join(errors)}{self._hint(errors)}")
            binned = place != self.plan.qblox.sensor.place or "ACQ_BINNING_DONE" in infos
            if status.state.name != "STOPPED" or not binned:
                return False
            self.warnings += [f"{place} reports {name}." for name in warned]
        self.may_play = False
        return True

    def outcomes(self, shots: int) -> Bytes:
        """Each of the first `shots` bins must have been filled once, and no other."""
        encoding, plan = AcquisitionEncodingConfig.threshold_and_avg_count(), self.plan
        found = self._sensor.get_acquisitions(as_numpy=True, acq_encoding=encoding)
        if ACQUISITION not in found:
            raise BackendError(f"another program has been loaded into {plan.qblox.sensor.place}")
        bins = found[ACQUISITION]["acquisition"]["bins"]
        counts = np.zeros(max(len(bins["avg_cnt"]), shots), dtype=int)
        counts[: len(bins["avg_cnt"])] = np.nan_to_num(bins["avg_cnt"])
        wanted = np.where(np.arange(len(counts)) < shots, plan.windows, 0)
        if len(wrong := np.flatnonzero(counts != wanted)):
            raise BackendError(
                f"bin {wrong[0]} of a block of {shots:,} shots was filled {counts[wrong[0]]} "
                f"times, and should be {wanted[wrong[0]]} times"
            )
        above = np.asarray(bins["threshold"][:shots], dtype=float)  # the share of its windows
        blips = 1 - above if plan.config.backend.invert_readout else above
        return np.asarray(blips * plan.windows > 0.5, dtype=np.uint8)

    def registers(self) -> dict[str, int]:
        """The drive's, by our names."""
        assert self.programs
        found = self._connection.sequencer(self.places[0]).get_sequencer_registers()
        return {name: signed(found[r]) for name, r in self.programs.drive.registers.items()}

    def halt(self) -> None:
        """Stop a block that did not end well. It may have left an offset on: a constant drive."""
        if self.may_play:
            self.programs = None
            with ExitStack() as each:  # Whichever fails, the others get their turn.
                each.callback(self.sync, False)
                for place in reversed(self.places):
                    each.callback(self._silence, place)
            self.may_play = False

    @property
    def _sensor(self) -> Any:
        return self._connection.sequencer(self.plan.qblox.sensor.place)

    def _silence(self, place: Place) -> None:
        sequencer, timeout_s = self._connection.sequencer(place), self.plan.qblox.timeout_s
        sequencer.stop_sequencer()
        self._set(place, "sync_en", False)
        self._connection.upload(place, sequence(SILENCE))
        sequencer.clear_sequencer_flags()
        sequencer.arm_sequencer()
        sequencer.start_sequencer()
        deadline_s = self._clock.now_s() + timeout_s
        while sequencer.get_sequencer_status().state.name != "STOPPED":
            if self._clock.now_s() > deadline_s:
                raise BackendError(f"{place} was not silenced within {seconds(timeout_s)}")
            self._clock.sleep(_POLL_S)

    def _refuse_if_busy(self) -> None:
        for place in self.places:
            if self._connection.sequencer(place).get_sequencer_status().state.name in _BUSY:
                raise BackendError(
                    f"{place} is running another program. Let that end, or stop it with "
                    f"cluster.{place}.stop_sequencer()"
                )

    def _set_up(self) -> None:
        qblox, connection = self.plan.qblox, self._connection
        for part in qblox.parts.values():
            sequencer = connection.sequencer(part.place)
            for name, value in settings(self.plan, part).items():
                if (found := sequencer.parameters[name].get()) != value:
                    self._found.setdefault((part.place, name), found)
                    sequencer.parameters[name].set(value)
            sequencer.clear_sequencer_flags()
        self._synced = True  # for all we know
        self.sync(False)
        drive = connection.sequencer(qblox.drive.place)
        if qblox.drive.slot == qblox.sensor.slot:
            drive.parent.set_local_route(qblox.outcome_id, [drive])
        else:
            connection.cluster.set_cmm_route(qblox.outcome_id, [drive])

    def _set(self, place: Place, name: str, value: Any) -> None:
        parameter = self._connection.sequencer(place).parameters[name]
        parameter.cache.invalidate()  # The driver skips a value that it believes to be set.
        parameter.set(value)

    def _hint(self, errors: list[str]) -> str:
        if not any(name.endswith(("UNDERFLOW", "DATA_OVERFLOW")) for name in errors):
            return ""
        return (
            ". The outcomes did not come in step: has the route of the LINQ id "
            f"{self.plan.qblox.outcome_id} been cleared, or sync_en turned off? If not, lower "
            "loop.shot_rate"
        )
