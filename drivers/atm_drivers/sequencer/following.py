"""The back end that follows a user's own job."""

from atm_drivers.sequencer.run_ahead import RunAheadBackend
from atm_tracker.driver_api import Floats, RealTimeController, State, hz

_RATE_SHOTS, _RATE_TOLERANCE = 1000, 0.002


class FollowingBackend(RunAheadBackend):
    """Follows a user's own job, which it neither starts nor stops. A subclass only fetches.

    The first `run` has to be given the state that the job started from.
    """

    steerable, evenly_spaced, keeps_rate = False, False, True
    _timed: tuple[float, int] | None = None
    """The stamp of the first shot, and how many shots have come since."""

    def _start(self, controller: RealTimeController, state: State, shots: int) -> None:
        """The user starts the job."""

    def _stop(self) -> None:
        """The user stops the job."""

    def _check_rate(self, time_s: Floats, uncertain_s: float = 0.0) -> None:
        """Predicted tones turn by a fixed angle in each shot, so the job has to keep the rate.

        `time_s` are the next shots' stamps. An interval between two may be off by `uncertain_s`.
        """
        assert self._current_run
        controller, last_s = self._current_run[0], float(time_s[-1])
        first_s, shots = self._timed or (float(time_s[0]), -1)
        self._timed = first_s, (shots := shots + len(time_s))
        if not controller.tones or shots < _RATE_SHOTS:
            return
        nominal_s = shots * controller.period_s
        if abs(last_s - first_s - nominal_s) > _RATE_TOLERANCE * nominal_s + uncertain_s:
            self.warn_once(
                f"The tracking shots come at {hz(shots / (last_s - first_s), 5)}, and "
                f"loop.shot_rate is {hz(1 / controller.period_s)}, so controller.tones are "
                "predicted at wrong frequencies.",
                "rate",
            )
