"""Follow the tracking shots in a user's own job."""

import time
from typing import Any

from atm_drivers.opx.drive import CYCLE_S, Drive
from atm_drivers.opx.job import BrokenJob, Job, talking
from atm_drivers.opx.shots import ShotReader
from atm_drivers.sequencer.run_ahead import FollowingBackend
from atm_tracker.base.errors import BackendError, FinalError, InputError
from atm_tracker.control.base import Controller

_POLL_S = 0.02


class Follower(FollowingBackend):
    """It only reads. Times count from the job's start. It ends when the job does."""

    evenly_spaced = False

    def __init__(self, drive: Drive, job: Any) -> None:
        if not hasattr(job, "push_to_input_stream"):
            raise InputError(f"job: {type(job).__name__} must be a job that the SDK returned.")
        self.grid, self._job = drive.grid, Job(job)
        self._reader = ShotReader(self._job, drive.element)
        self._broken = ""

    def load(self, controller: Controller) -> None:
        """The job has its own copy of the rule. If that is another one, the replay tells."""

    def _fetch(self, shots: int) -> bool:
        if self._broken:
            raise FinalError(self._broken)
        try:
            with talking():
                return self._poll()
        except BrokenJob as error:
            self._broken = str(error)
            raise FinalError(self._broken) from error

    def _poll(self) -> bool:
        status = self._job.status()
        if status != "queued" and len((new := self._reader.read()).outcome):
            try:
                self._arrived(new.outcome, new.cycle * CYCLE_S, played=new.played)
            except BackendError as error:
                hint = "Follow the job with the config and the rule that its QuaTracker was given"
                raise BrokenJob(f"{error}. {hint}") from error
            return True
        if status in ("queued", "running") or not self._reader.complete():
            time.sleep(_POLL_S)
            return True
        if status == "failed":
            raise BrokenJob(f"the job {self._job.id} failed")
        return False
