"""A back end from three parts: an AWG, a carrier and a readout."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
from qcodes.instrument import Instrument, VisaInstrument
from qcodes.parameters import ParameterBase

from atm_drivers.qcodes.awg import Awg, Waveform, make_waveforms
from atm_drivers.qcodes.carrier import Carrier, instrument_behind, leakage_warning
from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.group import QcodesGroup, TurnTaker
from atm_drivers.qcodes.link import brief, links_to
from atm_drivers.qcodes.rack import Rack
from atm_drivers.qcodes.sensors import WrongPart, as_sensor
from atm_drivers.qcodes.station import Entry, open_parts, read_station
from atm_drivers.qcodes.tektronix_models import as_awg
from atm_drivers.readout.config import ReadoutSection
from atm_drivers.readout.discriminator import Discriminator, require_threshold
from atm_tracker.driver_api import (
    Backend,
    BackendError,
    Block,
    Config,
    ConfigSource,
    Controller,
    Grid,
    InputError,
    Ints,
    Options,
    Probe,
    ShotDiscarded,
    State,
    errors_prefixed,
    load_config,
)

_CHECK_SOURCE_S = 1.0


def open_backend(config: Config, options: Options) -> Backend:
    section = config.section(QcodesSection)
    return QcodesBackend._open(config, read_station(section), ExitStack())


def open_group(qubits: Mapping[str, Config], options: Options) -> QcodesGroup:
    backends = {}
    with ExitStack() as resources:
        for name, config in qubits.items():
            with errors_prefixed(name):
                entries = read_station(config.section(QcodesSection))
                backends[name] = QcodesBackend._open(config, entries, ExitStack())
            resources.push(backends[name]._resources.pop_all())
        return QcodesGroup(backends, resources.pop_all())


class QcodesBackend(TurnTaker):
    """Tracks with live instruments. `[qcodes]` and `[readout]` of `config` give the settings.

    `awg` is a Tektronix driver or an `Awg`. `carrier` is any settable parameter in Hz. `readout` is
    a Keysight 344xxA, or a parameter or function that gives a bit, a number or a trace, with `arm`
    called before each probe. `trigger` wraps each probe: it is given the function that plays it,
    and calls that once. `instruments` are the VISA instruments that your own functions and classes
    talk to, so that they are resynchronised too. Closing it leaves all of them open.
    """

    def __init__(
        self,
        config: ConfigSource,
        *,
        awg: Awg | Instrument,
        carrier: ParameterBase,
        readout: Callable[[], Any] | Instrument,
        arm: Callable[[], object] | None = None,
        trigger: Callable[[Callable[[], None]], object] | None = None,
        instruments: Iterable[VisaInstrument] = (),
    ) -> None:
        config = load_config(config)
        super().__init__(Grid.around(config.loop))
        self._section, self._swap = config.section(QcodesSection), config.backend.swap_sideband
        require_threshold(readout_section := config.section(ReadoutSection))
        source = Carrier(carrier, self.grid, self._section)
        sensor = as_sensor(readout, arm, readout_section)
        behind = (source.instrument, sensor.instrument, *map(instrument_behind, (arm, trigger)))
        links = links_to(
            [instrument_behind(awg), *behind, *instruments], lock=self._section.visa_lock
        )
        self.rack = Rack(as_awg(awg, self._section), source, sensor, links)
        self._discriminator, self._wrapper = Discriminator(config), trigger
        self._period_s = 1 / config.loop.shot_rate_hz
        self._resources = ExitStack()
        self._probes: tuple[Probe, ...] = ()
        self._waveforms: list[Waveform] = []
        self._discard_next, self._triggers = False, 0
        self._estimate_hz: float | None = None
        self._settled_s = self._fired_s = self._checked_s = -np.inf
        self._stamps_s: list[float] = []
        self.warnings: list[str] = []
        """What is unwise about this setup. Each goes into the record once."""
        self._recorded = 0
        self.warn(leakage_warning(config, self.grid), source.warning, sensor.warning)

    @classmethod
    def _open(cls, config: Config, entries: Mapping[str, Entry], resources: ExitStack) -> Self:
        """Open the instruments of a Station. They are closed with the back end."""
        with resources:
            require_threshold(config.section(ReadoutSection))
            backend = cls(config, **open_parts(config, entries, resources))
            backend._resources = resources.pop_all()
        return backend

    def warn(self, *warnings: str) -> None:
        self.warnings += [each for each in warnings if each and each not in self.warnings]

    def load(self, controller: Controller) -> None:
        """The first load tries the instruments out. They stay the user's until the first shot."""
        first, rack = not self._probes, self.rack
        if controller.probes != self._probes:
            self._waveforms = make_waveforms(
                controller.probes, rack.awg, self._section, conjugate=self._swap
            )
            self._probes, rack.uploaded, rack.in_step = controller.probes, False, False
        if first or (rack.borrowed and not rack.uploaded and not self._turns):
            self._take()
        if first:
            self.pause()

    def run(
        self, controller: Controller, state: State, shots: int, watch: Ints | None = None
    ) -> tuple[Block, State]:
        self._begin_turn()
        self.rack.claim()
        self._stamps_s = []
        try:
            if not self._is_ready():
                self._take()
            block, state = super().run(controller, state, shots, watch)
        except (KeyboardInterrupt, InputError):
            self.rack.in_step = False  # A reply may be on its way.
            raise
        if len(block):
            self._estimate_hz = self.grid.to_hz(int(block.estimates()[-1]))
        notes, self._recorded = (*self.warnings[self._recorded :], *block.notes), len(self.warnings)
        return replace(block, time_s=np.array(self._stamps_s), notes=notes), state

    def set_carrier(self, frequency_hz: float) -> None:
        try:
            self.rack.carrier.set(frequency_hz)
        except InputError:
            raise
        except Exception as error:
            self._discard_shot(error)
        self._settled_s = self.now_s() + self.rack.carrier.settle_s

    def play(self, probe: int) -> None:
        try:
            # The first shot finds the spin as others left it, or has no read to be compared with.
            if self._discard_next or not self._discriminator.ready:
                self._fire(probe)
                self._discriminator.outcome(self.rack.sensor.fetch())
                self._discard_next = False
            self._fire(probe)
        except Exception as error:
            self._discard_shot(error)

    def read(self) -> int:
        try:
            outcome = self._discriminator.outcome(self.rack.sensor.fetch())
        except Exception as error:
            self._discard_shot(error)
        assert outcome is not None
        self._stamps_s.append(self._fired_s)
        return outcome

    def pause(self) -> None:
        """Give the instruments their settings back, and start the AWG again if it was running."""
        if self._turns:
            self._turns.leave(self.rack)
        else:
            self.rack.give_back()

    def reconnect(self) -> None:
        self._begin_turn()
        self.rack.reopen()

    def close(self) -> None:
        """The source stays on the qubit, unless the user's own pulses start again."""
        rack = self.rack
        if self._turns:  # The group gives them back.
            return
        # After a fault, its message matters more than that the instruments are still away.
        with self._resources, suppress(*([] if rack.in_step else [BackendError])):
            try:
                rack.give_back(None if rack.awg.interrupted else self._estimate_hz)
            finally:
                rack.borrowed = False

    def _is_ready(self) -> bool:
        """Someone at the front panel can switch the source's IQ or output off."""
        if self.rack.in_step and self.now_s() > self._checked_s + _CHECK_SOURCE_S:
            try:
                self.rack.carrier.check()
            except Exception:
                return False  # `_take` tells a mishap from a switch that is off.
            self._checked_s = self.now_s()
        return self.rack.in_step

    def _begin_turn(self) -> None:
        if self._turns:
            self._turns.begin(self.rack)

    def _take(self) -> None:
        self._begin_turn()
        self._discriminator.forget()
        self.rack.take(self._waveforms)
        self._discard_next, self._checked_s = self._section.discard_first, self.now_s()
        self.warn(self.rack.awg.warning)

    def _fire(self, probe: int) -> None:
        """The source settles while the AWG and the sensor get ready."""
        self.rack.awg.select(probe)
        self.rack.sensor.arm()
        self._wait_until(max(self._settled_s, self._fired_s + self._period_s))
        if self._wrapper is None:
            self._trigger()
        else:
            before = self._triggers
            self._wrapper(self._trigger)
            if (times := self._triggers - before) != 1:
                raise WrongPart(f"trigger: played the probe {times} times, and must do so once.")
        if lead_in_s := self._section.lead_in_s:  # or the carrier might move before the probe
            self._wait_until(self.now_s() + lead_in_s + self._probes[probe].duration_s)

    def _trigger(self) -> None:
        self._fired_s, self._triggers = self.now_s(), self._triggers + 1
        self.rack.awg.trigger()

    def _wait_until(self, time_s: float) -> None:
        if (wait_s := time_s - self.now_s()) > 0:
            self.clock.sleep(wait_s)

    def _discard_shot(self, error: Exception) -> NoReturn:
        if isinstance(error, WrongPart):
            raise error
        self.rack.note_mishap(error)
        self._take()
        raise ShotDiscarded(brief(error)) from error
