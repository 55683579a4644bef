"""The back end that follows a user's own job."""

from atm_drivers.sequencer.run_ahead import RunAheadBackend
from atm_tracker.driver_api import Floats, Ints, RealTimeController, State, hz, seconds

_RATE_SHOTS, _RATE_TOLERANCE = 1000, 0.002
_TOLD_TOLERANCE = 3e-4  # Few shots follow a tone's phase only slowly.


class FollowingBackend(RunAheadBackend):
    """Follows a user's own job, which it neither starts nor stops. A subclass only fetches.

    The first `run` has to be given the state that the job started from.
    """

    steerable, evenly_spaced, keeps_rate = False, False, True
    _timed: tuple[float, int, int] | None = None
    """The stamp of the first shot, and how many shots and periods have come since."""

    def _start(self, controller: RealTimeController, state: State, shots: int) -> None:
        """The user starts the job."""

    def _stop(self) -> None:
        """The user stops the job."""

    def _check_rate(
        self, time_s: Floats, uncertain_s: float = 0.0, idle: Ints | None = None
    ) -> None:
        """Predicted tones turn by a fixed angle in each period, so the job's count has to be true.

        `time_s` are the next shots' stamps, and `idle` the periods before each, if the job tells
        the time. An interval between two stamps may be off by `uncertain_s`.
        """
        assert self._current_run
        controller, last_s = self._current_run[0], float(time_s[-1])
        counts = [1] * len(time_s) if idle is None else (idle + 1).tolist()
        first_s, shots, periods = self._timed or (float(time_s[0]), -1, -counts[0])
        self._timed = first_s, (shots := shots + len(time_s)), (periods := periods + sum(counts))
        if not controller.tones or shots < _RATE_SHOTS:
            return
        counted_s = periods * controller.period_s
        missing_s = last_s - first_s - counted_s
        if idle is None and abs(missing_s) > _RATE_TOLERANCE * counted_s + uncertain_s:
            self.warn_once(
                f"The tracking shots come at {hz(shots / (last_s - first_s), 5)}, and "
                f"loop.shot_rate is {hz(1 / controller.period_s)}, so controller.tones are "
                "predicted at wrong frequencies.",
                "rate",
            )
        uncertain_s += controller.period_s
        if idle is not None and abs(missing_s) > _TOLD_TOLERANCE * counted_s + uncertain_s:
            self.warn_once(
                f"The time that the program tells is off by {abs(missing_s) / counted_s:.2%}, so "
                "controller.tones are predicted at wrong frequencies. Tell "
                f"{seconds(abs(missing_s) / shots, 3)} {'more' if missing_s > 0 else 'less'} "
                "for each tracking shot.",
                "rate",
            )
