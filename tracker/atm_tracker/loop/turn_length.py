"""Play only as many shots as the user's next block needs."""

import math
from collections.abc import Callable

import numpy as np

from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.status import Status
from atm_tracker.base.units import hz, seconds
from atm_tracker.lock.pause import NEW_PROOF_S
from atm_tracker.loop.engine import Engine
from atm_tracker.loop.length import whole_shots
from atm_tracker.noise.forecast import Forecast, check_number

_TRIED_SHOTS = (1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64, 90, 128, 181, 256, 512, 1024, 4096)
# Until it has learned the noise, the forecast's error may be some times too large.
_FIRST_SHOTS, _LEARNING_SHOTS, _LEARNING_GAIN = 2048, 16_384, 4.0


def retrack_for(
    engine: Engine,
    retrack: Callable[[int], Status],
    duration_s: float,
    max_error_hz: float,
    constant: bool,
    max_shots: float,
) -> Forecast:
    """See `Tracker.retrack_for`."""
    check_number("duration_s", duration_s, "s")
    check_number("max_error_hz", max_error_hz, "Hz")
    supervisor, first = engine.supervisor, engine.status.shots
    last, lag_s = first + whole_shots(max_shots, "max_shots"), 0.0

    def error_hz(forecast: Forecast) -> float:
        if constant:
            return forecast.best_for(duration_s)[1]
        times_s = forecast.now_s + np.append(forecast.samples_of(duration_s), duration_s)
        return float(forecast.frequency_at(times_s)[1].max())

    def serves(forecast: Forecast) -> bool:
        if constant:
            return error_hz(forecast) <= max_error_hz
        return forecast.valid_for(max_error_hz) >= max(duration_s, 1e-12)

    def fewest_shots(now_s: float) -> tuple[int, float]:
        """That should do, and the error that they leave. Or 0, and the least that any leave."""
        period_s, least_hz = supervisor.pace.usual_s, math.inf
        for shots in _TRIED_SHOTS:
            after = supervisor.forecaster.after_shots(now_s, shots, period_s, max(lag_s, period_s))
            if (least_hz := min(least_hz, error_hz(after))) <= max_error_hz:
                return shots, least_hz
        return 0, least_hz

    if not engine.held:
        engine.hold()
    while True:
        forecast, status = engine.forecast(engine.now_s()), engine.status
        locked, played = forecast.noise and status.last_shot_locked, status.shots - first
        if locked and forecast.now_s - forecast.time_s < NEW_PROOF_S and serves(forecast):
            return forecast
        if played:  # A hold takes time on an instrument, and the qubit drifts meanwhile.
            lag_s = forecast.now_s - forecast.time_s
        shots, least_hz = 4 + played // 4, math.nan
        if locked:
            shots, least_hz = fewest_shots(forecast.now_s)
            hope = _LEARNING_SHOTS if least_hz < _LEARNING_GAIN * max_error_hz else _FIRST_SHOTS
            if not shots and status.locked_shots < hope:
                shots = max(status.locked_shots // 2, 256)
        if not locked and status.shots >= last:
            raise BackendError(f"No lock after {played:,} shots: {engine.journal.lock[1]}.")
        if not shots or status.shots >= last:
            how = "no number of shots keeps" if not shots else f"{played:,} shots did not keep"
            raise InputError(
                f"max_error_hz: {how} the error within {hz(max_error_hz, 3)} for "
                f"{seconds(duration_s, 3)}. For so long it is about {hz(least_hz, 3)} at best, by "
                "the noise seen so far. Allow more, or shorten the block."
            )
        retrack(min(shots, last - status.shots))
