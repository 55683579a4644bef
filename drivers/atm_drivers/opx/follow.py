"""Follow the tracking shots in a user's own job."""

from typing import Any

import numpy as np

from atm_drivers.opx.config import OpxSection
from atm_drivers.opx.drive import CYCLE_S, Drive
from atm_drivers.opx.job import Job, Unreachable, vendor_errors
from atm_drivers.opx.shots import ShotReader
from atm_drivers.sequencer.following import FollowingBackend
from atm_drivers.sequencer.run_ahead import require_real_time
from atm_drivers.sequencer.timekeeping import MAX_TOLD
from atm_tracker.driver_api import BackendError, Config, Controller, InputError

_POLL_S = 0.02


class Follower(FollowingBackend):
    """It only reads. Times count from the job's start. It ends when the job does."""

    def __init__(self, drive: Drive, job: Any, config: Config) -> None:
        if not hasattr(job, "push_to_input_stream"):
            raise InputError(f"job: {type(job).__name__} must be a job that the SDK returned.")
        super().__init__()
        self.grid, self._job = drive.grid, Job(job)
        self._reader = ShotReader(self._job, drive.element)
        self._config, self._timeout_s = config, config.section(OpxSection).timeout_s
        self._silent_since_s: float | None = None

    def load(self, controller: Controller) -> None:
        """The job has its own copy of the rule. If that is another one, the replay tells."""
        require_real_time(self._config, controller, "the OPX")

    def _fetch(self, shots: int) -> bool:
        """The server keeps the shots, so none is lost while it cannot be reached."""
        try:
            with vendor_errors():
                more = self._poll()
        except Unreachable:
            self._silent_since_s = self._silent_since_s or self.clock.now_s()
            if self.clock.now_s() - self._silent_since_s > self._timeout_s:
                raise
            self.clock.sleep(_POLL_S)
            return True
        self._silent_since_s = None
        return more

    def _poll(self) -> bool:
        job, status = self._job, self._job.status()
        started = status != "queued" and job.readable
        if started and len((new := self._reader.read()).outcome):
            time_s = np.multiply(new.cycle, CYCLE_S, dtype=np.float64)
            if new.idle is not None and new.idle[-1] < 0:
                shot = self._reader.count - np.count_nonzero(new.idle < 0) + 1
                raise BackendError(
                    f"before tracking shot {shot:,}, advance() was given a time that is negative "
                    f"or over {MAX_TOLD:,} cycles. The job has counted no time since"
                )
            try:
                self._arrived(new.outcome, time_s, played=new.played, idle=new.idle)
            except BackendError as error:
                hint = "Follow the job with the config and the rule that its QuaTracker was given"
                raise BackendError(f"{error}. {hint}") from error
            self._check_rate(time_s, idle=new.idle)
            return True
        if status in ("queued", "running") or (started and not self._reader.complete()):
            self.clock.sleep(_POLL_S)
            return True
        if status == "failed":
            raise BackendError(f"the job {job.id} failed: {'; '.join(job.errors())}")
        return False
