"""The three parts together: borrow them from the user, keep them in step, and give them back."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from pyvisa import VisaIOError

from atm_drivers.qcodes.awg import Awg, Waveform
from atm_drivers.qcodes.carrier import Carrier
from atm_drivers.qcodes.link import Link, brief
from atm_drivers.qcodes.sensors import Sensor
from atm_drivers.qcodes.settings import Refusal, each_despite_refusals
from atm_tracker.driver_api import BackendError


class Rack:
    def __init__(self, awg: Awg, carrier: Carrier, sensor: Sensor, links: list[Link]) -> None:
        self.awg, self.carrier, self.sensor, self.links = awg, carrier, sensor, links
        self.borrowed = False
        self.in_step = False
        """Whether they are set up for shots, with no stray reply on its way."""
        self.uploaded = self.awg_taken = False
        self._asked_opc = self._tried_band = False
        self._unrecoverable = ""

    def claim(self) -> None:
        for link in self.links:
            link.claim()

    def take(self, waveforms: Sequence[Waveform]) -> None:
        """Set everything up from an unknown state: at first, after a hold, or after a mishap."""
        self._borrow()
        self._with_one_retry(lambda: self._start(waveforms))
        self.in_step = True

    def give_back(self, stay_at_hz: float | None = None) -> None:
        """With `stay_at_hz`, the source is left at that carrier, not at the user's frequency."""
        if not self.borrowed:
            return
        self.claim()
        steps = [self.sensor.stop, lambda: self.carrier.give_back(stay_at_hz)]
        if self.awg_taken:  # It comes last, as it may start the user's pulses again.
            steps.append(self.awg.stop)
        try:
            if not self.in_step:
                self._resynchronise()
            self._with_one_retry(lambda: each_despite_refusals(*steps))
            self.borrowed = self.awg_taken = False
        finally:
            self.in_step = False
            for link in self.links:
                link.release()

    def step_aside(self) -> None:
        """Leave the instruments to another qubit, and keep the user's settings for `give_back`."""
        self.claim()
        try:
            if self.awg_taken:
                if not self.in_step:
                    for link in self.links:
                        if link.instrument is getattr(self.awg, "instrument", None):
                            link.resynchronise()
                self.awg.step_aside()
        finally:
            self.in_step = False
            self.uploaded &= self.awg.keeps_waveforms
            self.carrier.step_aside()
            for link in self.links:
                link.release()

    @contextmanager
    def on_loan(self) -> Iterator[None]:
        """For trying one part by itself."""
        try:
            self._borrow()
            yield
        finally:
            self.give_back()

    def reopen(self) -> None:
        self.claim()
        self.in_step, self.uploaded, self.borrowed = False, False, True
        for link in self.links:
            link.reopen()

    def note_mishap(self, error: Exception) -> None:
        """After a time-out that we cannot recover from, `take` refuses."""
        if isinstance(error, VisaIOError) and not any(link.blamed(error) for link in self.links):
            self._unrecoverable = (
                f"{brief(error)}. That instrument's next reply may be this old one, and it is not "
                "among those that the back end can resynchronise. Pass it in `instruments`"
            )

    def _borrow(self) -> None:
        if self._unrecoverable:
            raise BackendError(self._unrecoverable)
        self.claim()
        self.in_step, self.borrowed = False, True
        self._resynchronise()
        if not self._asked_opc:
            for link in self.links:
                if link.instrument is self.carrier.instrument and link.answers_opc():
                    self.carrier.scpi = link
            self._asked_opc = True

    def _start(self, waveforms: Sequence[Waveform]) -> None:
        self.carrier.check()
        self.awg_taken = True
        if not self.uploaded:
            self.awg.upload(waveforms)
            self.uploaded = True
        self.awg.start()
        self.carrier.borrow()
        if not self._tried_band:
            self.carrier.try_band()
            self._tried_band = True
        self.sensor.start()

    def _resynchronise(self) -> None:
        for link in self.links:
            link.resynchronise()

    def _with_one_retry(self, action: Callable[[], None]) -> None:
        try:
            return action()
        except Refusal:
            raise
        except Exception:
            self._resynchronise()
        try:
            action()
        except Exception as error:
            raise BackendError(brief(error)) from error
