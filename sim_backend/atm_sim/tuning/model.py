"""A simulated qubit that answers as the real one did."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from atm_sim.compare.scenarios import widest_band
from atm_sim.config import Pink, SimSection, Telegraph, Tone
from atm_tracker.analysis import analyze
from atm_tracker.analysis.shots.checks import Checks, CheckTally
from atm_tracker.base.errors import BackendError
from atm_tracker.base.grid import Grid
from atm_tracker.base.units import format_quantity, hz, seconds
from atm_tracker.calibration.result import Calibration
from atm_tracker.config import Config, load_config
from atm_tracker.loop.track import track
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.response import flip_probability
from atm_tracker.record.run import Run

_LEAST_LOCKED = 0.5
_PLATEAU = 0.35  # of the pulse's reach: where the calibration measures the contrast
_MATCHING_SHOTS = 200_000
# Where the survey sees no noise, the model gets 1/f noise that crosses the floor at this many
# cycles in the survey.
_UNSEEN_CYCLES = 3


def for_survey(config: Config) -> Config:
    """`auto` with dense checks. The far ones lie on the plateau, where only dephasing tells."""
    edge = measure_edge(config.pulse.probe())
    offset = hz(_PLATEAU * abs(edge.far_edge_hz - edge.lock_offset_hz))
    checks = {"lock.check_every": 8, "lock.check_offset": offset}
    return config.replace({"controller": {"kind": "auto"}, **checks})


def fit_model(config: Config, grid: Grid, calibration: Calibration | None, survey: Run) -> Config:
    """`config` is what the survey ran. Of it, only the pulse, the loop and the lock are read."""
    checks = _checks(config, survey)
    if survey.confirmed.mean() < _LEAST_LOCKED or checks is None:
        unlocked = ("lost", "searching")
        reasons = [event.message for event in survey.events if event.data.get("state") in unlocked]
        raise BackendError(
            f"Nothing to tune on: only {survey.confirmed.mean():.0%} of the survey's "
            f"{len(survey):,} shots were locked{f' ({reasons[-1]})' if reasons else ''}. Start "
            "from a config that locks, such as one from `plan`, or give more --shots."
        )
    analysis, resolved = analyze(survey), config.resolved()
    period_s = float(np.median(np.diff(survey.time_s)))
    rate_hz = min(float(f"{1 / period_s:.6g}"), config.loop.shot_rate_hz)
    noise = analysis.noise_model
    if not noise:
        floor = measure_edge(config.pulse.probe()).sensitivity_hz ** 2 / (2 * rate_hz)
        asd = math.sqrt(floor * _UNSEEN_CYCLES * rate_hz / len(survey))
        noise = [{"kind": "pink", "asd": format_quantity(asd, "noise density", 2)}]
    loop = resolved["loop"] | {
        "shot_rate": hz(rate_hz, None),
        "resolution": hz(grid.step_hz, None),
        "band": widest_band(config.loop.carrier_hz, grid.step_hz),
    }
    if calibration:
        sim = _readout_and_t2(config.pulse.probe(), calibration, checks)
    else:  # The shots on the edge show the errors' difference, and the far checks their sum.
        ones = float(survey.outcome[survey.confirmed].mean())
        sim = _readout(ones - checks.far.value / 2, checks.far.value)
    model = load_config({name: resolved[name] for name in ("pulse", "lock")} | {"loop": loop})
    return _with_drive_error(model.replace({"sim": sim | {"noise": noise}}), checks)


def describe_model(model: Config) -> Iterator[str]:
    sim = model.section(SimSection)
    yield f"readout errors of about {sim.false_up:.0%} and {sim.false_down:.0%}"
    yield f"an echo T2 of about {seconds(sim.t2_s, 2)}" if sim.t2_s else "no dephasing"
    for one in sim.noise:
        if isinstance(one, Pink):
            asd = format_quantity(one.asd_hz_per_rthz, "noise density", 2)
            yield f"1/f^{one.exponent:.2g} noise of {asd} at 1 Hz"
        elif isinstance(one, Tone):
            yield f"a tone of {hz(one.amplitude_hz, 2)} at {hz(one.frequency_hz, 5)}"
        elif isinstance(one, Telegraph):
            yield f"jumps of {hz(one.amplitude_hz, 2)}, {one.rate_hz:.2g} a second"


def _checks(config: Config, run: Run) -> Checks | None:
    tally = CheckTally(measure_edge(config.pulse.probe()).sensitivity_hz, len(run))
    tally.add(run, run.confirmed)
    return tally.result()


def _readout(false_up: float, contrast: float) -> dict[str, Any]:
    false_up = min(max(false_up, 0.0), 0.8)
    false_down = min(max(1 - false_up - contrast, 0.0), 0.9 - false_up)
    return {"false_up": round(false_up, 3), "false_down": round(false_down, 3)}


def _readout_and_t2(pulse: Probe, calibration: Calibration, checks: Checks) -> dict[str, Any]:
    """Dephasing lowers the difference of pulse and mirror on the plateau, but not their sum."""
    reach_hz = abs(measure_edge(pulse).far_edge_hz)
    places_hz = np.outer([-1, 1], [_PLATEAU * reach_hz, checks.far_hz])
    summed = float(flip_probability(pulse, places_hz[:, 0], tolerance=1e-3).sum())
    table = _readout(calibration.false_up.value, calibration.contrast.value / summed)
    contrast: float = 1 - table["false_up"] - table["false_down"]

    def seen(t2_s: float | None) -> float:
        flips = flip_probability(pulse, places_hz[:, 1], t2_s=t2_s, tolerance=1e-3)
        return contrast * abs(float(flips[0] - flips[1]))

    error = math.hypot(checks.far.error, calibration.contrast.error)
    if checks.far.value > seen(None) - 2 * error:
        return table
    times_s = [float(f"{pulse.duration_s * 2 ** (rung / 2):.2g}") for rung in range(-3, 11)]
    t2_s = min(times_s, key=lambda time_s: abs(seen(time_s) - checks.far.value))
    return table | {"t2": seconds(t2_s)}


def _with_drive_error(model: Config, real: Checks) -> Config:
    """A strong drive widens the edge, and a weak one narrows it. The near checks show which."""

    def misfit(config: Config) -> float:
        """In standard errors, and above zero if the model's edge is too sharp."""
        if (own := _checks(config, track(config, shots=_MATCHING_SHOTS, seed=0))) is None:
            return -math.inf
        # The fit of the noise is uncertain too, and the error that it causes widens the edge.
        error = math.hypot(own.ratio.error, real.ratio.error, 0.1 * (1 - real.ratio.value))
        return (own.ratio.value - real.ratio.value) / error

    first = least = misfit(model)
    best = model
    for size_db in (3, 6) if 3 < abs(first) < math.inf else ():
        other = model.replace({"sim.drive_error": f"{math.copysign(size_db, first):g} dB"})
        if abs(found := misfit(other)) < abs(least) - 1:
            best, least = other, found
    return best
