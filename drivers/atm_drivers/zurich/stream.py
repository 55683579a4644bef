"""One job on the instrument, from the host's side: start it, read its outcomes, let it go on."""

from collections.abc import Callable

import numpy as np

from atm_drivers.sequencer.clock import Clock
from atm_drivers.zurich import mailbox
from atm_drivers.zurich.clock import ShotClock
from atm_drivers.zurich.instrument import Instrument
from atm_drivers.zurich.mailbox import MAX_SHOTS, PER_WORD, Job
from atm_drivers.zurich.timed import TimedJob
from atm_tracker.driver_api import BackendError, Bytes, Ints

LONGEST_WAIT_S = 0.25  # so that commands stay prompt at a low shot rate
_PATIENCE_S = 1.0  # for outcomes that are overdue
_POLL_S = 0.001
_SHOTS_A_POLL = 47  # No multiple of a word, so that polls meet every place in one, and time it.
_TIMED_PERIODS_A_POLL = 23  # Its ring holds fewer shots.


class Stream:
    """The job is in the user registers, and the QA channel is to log its first `to_log` shots."""

    clock: ShotClock

    def __init__(
        self,
        instrument: Instrument,
        timer: Clock,
        job: Job,
        to_log: int = 0,
        *,
        invert: bool = False,
    ) -> None:
        self._instrument, self._timer, self.job, self._invert = instrument, timer, job, invert
        self._taken, self._first = 0, list[int]()
        self._logged: Ints | None = None
        self._to_log, self.running = to_log, True

    def start(
        self, start: Callable[[], object], delay_s: float, period_s: float, nominal_s: float
    ) -> None:
        """The program starts somewhere within the call, and its first pulse `delay_s` later."""
        asked_s = self._timer.now_s()
        start()
        self._polled_s = self._news_s = self._taken_s = self._timer.now_s()
        self.clock = ShotClock((asked_s + self._polled_s) / 2 + delay_s, period_s, nominal_s)
        self._period_s = period_s

    def due_s(self, wanted: int | None) -> float:
        """When the instrument is next worth reading."""
        job = self.job
        due_s = max(self.clock.at(job.allowed), self._polled_s + _POLL_S)
        if isinstance(job, TimedJob):
            due_s = self._polled_s + _TIMED_PERIODS_A_POLL * self._period_s
        elif job.followed or job.allowed < (wanted or 0):
            due_s = self._polled_s + _SHOTS_A_POLL * self._period_s
        return min(due_s, self._taken_s + LONGEST_WAIT_S)

    def fetch(
        self, wanted: int | None, inspect: Callable[[list[str]], None] | None, *, wait: bool = True
    ) -> Bytes:
        """Outcomes that a checksum has confirmed, or every so often whatever has arrived.

        The limit moves on until the job has `wanted` shots. `inspect` gets the changed settings.
        Without `wait`, it reads the instrument once if that is due, and may return nothing.
        """
        job, timer = self.job, self._timer
        while wait or timer.now_s() >= self.due_s(wanted):
            timer.sleep_until(self.due_s(wanted))
            changed = self._poll(inspect=bool(inspect))
            if inspect:
                inspect(changed)
                inspect = None
            if wanted and (limit := job.extend(wanted)) is not None:
                self._instrument.set_register(mailbox.LIMIT, limit)
            if job.ended or job.verified > self._taken:
                return self._take(job.verified)
            if timer.now_s() >= self._taken_s + LONGEST_WAIT_S:
                return self._take(self._taken if job.in_doubt else job.count)
            if not wait:
                break
        return np.zeros(0, np.uint8)

    def stop(self) -> Bytes:
        """End after the shot that is playing, and return the remaining outcomes."""
        self._instrument.set_register(mailbox.LIMIT, self.job.position(self.job.count))
        self._poll(inspect=False)
        while not self.job.ended:
            self._timer.sleep_until(self._polled_s + max(_POLL_S, self._period_s / 4))
            self._poll(inspect=False)
        return self._take(self.job.count)

    def _poll(self, *, inspect: bool) -> list[str]:
        job, instrument, before = self.job, self._instrument, self.job.count
        last_asked_s = self._polled_s
        self._polled_s = asked_s = self._timer.now_s()
        reading = instrument.poll(inspect)
        self.running = reading.running
        try:
            job.read(reading.registers, reading.running)
            self._news_s = self._timer.now_s() if job.count > before else self._news_s
            overdue_s = asked_s - self._news_s - (PER_WORD + 2) * self._period_s
            if overdue_s > _PATIENCE_S and not (job.ended or job.followed):
                raise BackendError(f"a block of {job.allowed - job.count} shots is missing")
        except BackendError as error:
            raise BackendError(f"{error}. {instrument.diagnosis()}") from None
        if not isinstance(job, TimedJob):
            self._observe(asked_s)
        elif job.count > before and not job.ended:  # Only a word's arrival tells of its time.
            self.clock.observe(job.periods, job.periods + 1, last_asked_s, self._timer.now_s())
        self._logged = self._logged if reading.logged is None else reading.logged
        return reading.changed

    def _observe(self, asked_s: float) -> None:
        job = self.job
        coming = job.count + PER_WORD + 1
        if job.ended or job.in_doubt:
            coming = 2**62
        elif not job.followed:
            coming = min(coming, job.allowed + 1)
        # A word is handed over in the shot after its last.
        begun = job.count + bool(job.count and not job.ended)
        self.clock.observe(begun, coming, asked_s, self._timer.now_s())

    def _take(self, count: int) -> Bytes:
        job, shots = self.job, count - self._taken
        self._first += job.outcomes[: min(shots, self._to_log - len(self._first))]
        outcomes, job.outcomes = np.array(job.outcomes[:shots], np.uint8), job.outcomes[shots:]
        self._taken, self._taken_s = count, self._timer.now_s()
        if self._to_log and len(self._first) == self._to_log:
            self._compare_with_the_logger(wait=job.ended or count > 2 * MAX_SHOTS)
        return outcomes

    def _compare_with_the_logger(self, *, wait: bool) -> None:
        """A feedback bit that is read too early is the last shot's, which the logger shows."""
        logged = self._instrument.logged() if self._logged is None and wait else self._logged
        if logged is not None and not np.array_equal(logged ^ self._invert, self._first):
            raise BackendError(
                "the outcomes that the sequencer read differ from the QA channel's own. "
                "zurich.readout_time has to cover the integration, its delay and 1 us more"
            )
        if wait or logged is not None:
            self._to_log, self._first = 0, []
