"""Read one qubit's tracking shots from a job, in order and with none missing."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from atm_drivers.opx.job import LOST, Job
from atm_drivers.opx.macro import idle_stream_name, stream_names
from atm_tracker.driver_api import BackendError, Ints

_MAX_FETCH = 100_000
_ERRORS_EVERY = 20  # polls


class Shots(NamedTuple):
    outcome: Ints
    played: Ints
    cycle: Ints
    """When each probe began, counted from the job's start."""
    idle: Ints | None = None
    """The periods that were counted before each, if the program tells the time."""


class ShotReader:
    """Call its methods inside `vendor_errors`."""

    def __init__(self, job: Job, element: str) -> None:
        self._job, self._element = job, element
        self._stamp = self._cycle = self._polls = 0
        self.count = 0
        """How many have been read."""

    @cached_property
    def _names(self) -> tuple[str, ...]:
        """A job has no results until it has started."""
        names, idle = stream_names(self._element), idle_stream_name(self._element)
        return (*names, idle) if self._job.has_stream(idle) else names

    def read(self) -> Shots:
        """What has arrived since the last call."""
        job, first = self._job, self.count
        arrived = min(job.stream(name).count_so_far() for name in self._names)
        if arrived < first:
            raise BackendError(
                f"the server's count of shots fell from {first:,} to {arrived:,}. Its counter is "
                "full, or the job's results were cleared"
            )
        self._polls += 1
        if self._polls % _ERRORS_EVERY == 0:
            self.check()
        last = min(arrived, first + _MAX_FETCH)
        words, stamps, *idle = (job.fetch(name, first, last) for name in self._names)
        steps = np.diff(stamps, prepend=self._stamp)
        # If stamps have 32 bits, they wrap every 17 s.
        cycle = self._cycle + np.cumsum(np.where(steps < 0, steps % 2**32, steps))
        if len(words):
            self.count, self._stamp, self._cycle = last, int(stamps[-1]), int(cycle[-1])
        return Shots(words & 1, words >> 1, cycle, *idle)

    def complete(self) -> bool:
        """Of a job that has ended: whether all of its shots are read. They arrive after its end."""
        streams = [self._job.stream(name) for name in self._names]
        if any(stream.is_processing() for stream in streams):
            return False
        self.check()
        return bool(self.count >= min(stream.count_so_far() for stream in streams))

    def check(self) -> None:
        """Raise what the server knows to have gone wrong."""
        if self._job.stream(self._names[0]).has_dataloss():
            raise BackendError(LOST)
        if errors := self._job.errors():
            raise BackendError(f"the job {self._job.id} reports: {'; '.join(errors)[:1000]}")
