"""A back end from three parts: an AWG, a carrier and a readout."""

import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
from pyvisa import VisaIOError
from qcodes.instrument import Instrument, VisaInstrument
from qcodes.parameters import ParameterBase

from atm_drivers.qcodes.awg import Awg, Waveform, make_waveforms
from atm_drivers.qcodes.carrier import Carrier, instrument_behind
from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.link import brief, links_to
from atm_drivers.qcodes.sensors import as_sensor
from atm_drivers.qcodes.station import Entry, find_part, open_instruments, read_station
from atm_drivers.qcodes.tektronix import as_awg
from atm_drivers.readout.config import ReadoutSection
from atm_drivers.readout.discriminator import Discriminator, require_threshold
from atm_tracker.backends.one_shot import OneShotBackend, ShotDiscarded
from atm_tracker.backends.seam import Backend, Block, Options
from atm_tracker.base.arrays import Ints
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.grid import Grid
from atm_tracker.config import Config
from atm_tracker.config.loading import ConfigSource, load_config
from atm_tracker.control.base import Controller, State
from atm_tracker.pulses.probe import Probe


def open_backend(config: Config, options: Options) -> Backend:
    section = config.section(QcodesSection)
    return QcodesBackend._open(config, read_station(section), ExitStack())


class QcodesBackend(OneShotBackend):
    """Tracks with live instruments. `[qcodes]` and `[readout]` of `config` give the settings.

    `awg` is a Tektronix driver or an `Awg`. `carrier` is any settable parameter in Hz. `readout` is
    a Keysight 344xxA, or a parameter or function that gives a bit, a number or a trace, with `arm`
    called before each probe. `instruments` are the VISA instruments that your own functions and
    classes talk to, so that they are resynchronised too. Closing it leaves all of them open.
    """

    def __init__(
        self,
        config: ConfigSource,
        *,
        awg: Awg | Instrument,
        carrier: ParameterBase,
        readout: Callable[[], Any] | Instrument,
        arm: Callable[[], object] | None = None,
        instruments: Iterable[VisaInstrument] = (),
    ) -> None:
        config = load_config(config)
        super().__init__(Grid.around(config.loop))
        self._section, self._swap = config.section(QcodesSection), config.backend.swap_sideband
        require_threshold(readout_section := config.section(ReadoutSection))
        self._awg = as_awg(awg, self._section.channels)
        self._carrier = Carrier(carrier, self.grid, self._section)
        self._sensor = as_sensor(readout, arm, readout_section)
        self._discriminator = Discriminator(config)
        behind = (self._carrier.instrument, self._sensor.instrument, instrument_behind(arm))
        self._links = links_to([instrument_behind(awg), *behind, *instruments])
        self._period_s = 1 / config.loop.shot_rate_hz
        self._resources = ExitStack()
        self._probes: tuple[Probe, ...] = ()
        self._waveforms: list[Waveform] = []
        self._uploaded = self._in_step = self._borrowed = False
        self._astray = ""
        self._settled_s = self._fired_s = -np.inf
        self._stamps_s: list[float] = []

    @classmethod
    def _open(cls, config: Config, entries: Mapping[str, Entry], resources: ExitStack) -> Self:
        """Open the instruments of a Station. They are closed with the back end."""
        section = config.section(QcodesSection)
        with resources:
            require_threshold(config.section(ReadoutSection))
            found = open_instruments(entries, resources)
            parts = {key: find_part(section, key, found) for key in ("awg", "carrier", "readout")}
            backend = cls(config, **parts)
            backend._resources = resources.pop_all()
        return backend

    def load(self, controller: Controller) -> None:
        """The first load tries the instruments out. They stay the user's until the first shot."""
        first = not self._probes
        if controller.probes != self._probes:
            self._waveforms = make_waveforms(
                controller.probes, self._awg, self._section, conjugate=self._swap
            )
            self._probes, self._uploaded = controller.probes, False
        if first or (self._borrowed and not self._uploaded):
            self._take()
        if first:
            self.pause()

    def run(
        self, controller: Controller, state: State, shots: int, watch: Ints | None = None
    ) -> tuple[Block, State]:
        self._claim()
        if not self._in_step:
            self._take()
        self._stamps_s = []
        try:
            block, state = super().run(controller, state, shots, watch)
        except KeyboardInterrupt:
            self._in_step = False  # A reply may be on its way.
            raise
        return replace(block, time_s=np.array(self._stamps_s)), state

    def set_carrier(self, frequency_hz: float) -> None:
        try:
            self._carrier.set(frequency_hz)
        except InputError:
            raise
        except Exception as error:
            self._discard_shot(error)
        self._settled_s = self.now_s() + self._section.settle_s

    def play(self, probe: int) -> None:
        try:
            if not self._discriminator.ready:
                self._fire(probe)
                self._discriminator.outcome(self._sensor.fetch())
            self._fire(probe)
        except Exception as error:
            self._discard_shot(error)

    def read(self) -> int:
        try:
            outcome = self._discriminator.outcome(self._sensor.fetch())
        except Exception as error:
            self._discard_shot(error)
        assert outcome is not None
        self._stamps_s.append(self._fired_s)
        return outcome

    def pause(self) -> None:
        """Stop the AWG, and give it and the multimeter their settings back."""
        if not self._borrowed:
            return
        self._claim()
        try:
            if not self._in_step:
                self._resynchronise()
            self._with_one_retry(self._give_back)
            self._borrowed = False
        finally:
            self._in_step = False
            for link in self._links:
                link.release()

    def reconnect(self) -> None:
        self._claim()
        self._in_step, self._uploaded, self._borrowed = False, False, True
        for link in self._links:
            link.reopen()

    def close(self) -> None:
        # After a fault, its message matters more than that the instruments are still away.
        with self._resources, suppress(*([] if self._in_step else [BackendError])):
            try:
                self.pause()
            finally:
                self._borrowed = False

    def _fire(self, probe: int) -> None:
        """The source settles while the AWG and the sensor get ready."""
        self._awg.select(probe)
        self._sensor.arm()
        if (wait_s := max(self._settled_s, self._fired_s + self._period_s) - self.now_s()) > 0:
            time.sleep(wait_s)
        self._fired_s = self.now_s()
        self._awg.trigger()

    def _claim(self) -> None:
        for link in self._links:
            link.claim()

    def _take(self) -> None:
        """Set everything up from an unknown state: at first, after a hold, or after a mishap."""
        if self._astray:
            raise BackendError(self._astray)
        self._claim()
        self._in_step, self._borrowed = False, True
        self._discriminator.forget()
        self._resynchronise()
        self._with_one_retry(self._start)
        self._in_step = True

    def _start(self) -> None:
        self._carrier.check()
        if not self._uploaded:
            self._awg.upload(self._waveforms)
            self._uploaded = True
        self._awg.start()
        self._sensor.start()

    def _give_back(self) -> None:
        with ExitStack() as each:
            each.callback(self._sensor.stop)
            each.callback(self._awg.stop)

    def _resynchronise(self) -> None:
        for link in self._links:
            link.resynchronise()

    def _with_one_retry(self, action: Callable[[], None]) -> None:
        with suppress(Exception):
            return action()
        self._resynchronise()
        try:
            action()
        except Exception as error:
            raise BackendError(brief(error)) from error

    def _discard_shot(self, error: Exception) -> NoReturn:
        if isinstance(error, VisaIOError) and not any(link.blamed(error) for link in self._links):
            self._astray = (
                f"{brief(error)}. That instrument's next reply may be this old one, and it is not "
                "among those that the back end can resynchronise. Pass it in `instruments`"
            )
        self._take()
        raise ShotDiscarded(brief(error)) from error
