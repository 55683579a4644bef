"""`plan`: the pulse, shot rate and controller for a device, and what they would gain."""

import math
from collections.abc import Iterator
from decimal import ROUND_FLOOR, Context
from functools import cache

from atm_sim.compare.contenders import best_ramsey
from atm_sim.compare.scenarios import widest_band
from atm_sim.tuning.choice import Candidate, Chooser, Table, poor_contrast
from atm_sim.tuning.device import Device
from atm_sim.tuning.results import Forecast, Plan
from atm_sim.tuning.shapes import sharpest, wanted_range_hz
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, seconds
from atm_tracker.config import Config, load_config
from atm_tracker.config.pulse import PulseSection
from atm_tracker.config.sections import LockSection

_EVERY = (1, 10, 100)
_LEAST_CYCLES = 4  # of the Rabi oscillation, in a pulse
_LONGER_PAYS = 0.98
_HELPS, _HELPS_WELL = 1.2, 2.0
_USUAL_HALF_BAND_HZ = 50e6


def plan(device: Device) -> Plan:
    """Design a tracker for this device, and simulate it. The result has the config and the gain.

    The controller is a real-time rule, so the config suits every back end.
    """
    pulse = _best_pulse(device)
    chooser = Chooser(_model(device, pulse))
    best = chooser.try_tones(pulse)
    sparse = [Chooser(_model(device, pulse, every)).try_tones(pulse) for every in _EVERY[1:]]
    untracked_hz = device.untracked_hz()
    forecasts = [_forecast(device, None, untracked_hz)]
    for every, one in zip(_EVERY, [best, *sparse], strict=True):
        forecasts.append(_forecast(device, every, one.rms_hz))
    # A Ramsey loop stays on the wrong fringe after a jump of half of one, however rare.
    safe_s = 0.4 / _jump_hz(device) if device.jumps else math.inf
    ramsey = best_ramsey(chooser.trial, safe_s)
    ramsey_hz, wait_s = (ramsey[0].rms_hz, ramsey[1]["wait_s"]) if ramsey else (None, None)
    notes = [*_gain(untracked_hz, best), *_rivals(best.rms_hz, ramsey_hz, wait_s)]
    return Plan(
        device=device,
        table=_table(device, pulse, 1) | {"controller": best.controller},
        choice=best,
        forecasts=tuple(forecasts),
        ramsey_rms_hz=ramsey_hz,
        notes=(*notes, *_doubts(device)),
    )


def _best_pulse(device: Device) -> Table:
    """A longer pulse is sharper, but it dephases and slows the shots. Double or halve it."""
    shortest_s = _LEAST_CYCLES / device.max_rabi_hz
    longest_s = min(device.max_duration_s or 0.1, 2 * device.t2_s)
    first_s = min(max(min(device.t2_s / 2, 2 * device.t2_star_s), 2 * shortest_s), longest_s)

    @cache
    def tried(doublings: int) -> Candidate:
        duration_s = float(f"{first_s * 2.0**doublings:.2g}")
        duration_s = min(duration_s, longest_s) if duration_s < 2 * longest_s else math.inf
        if not shortest_s <= duration_s < math.inf:
            return Candidate({}, {}, math.inf)
        range_hz = wanted_range_hz(duration_s, device.max_rabi_hz, _jump_hz(device))
        rabi_hz = min(device.max_rabi_hz, float(f"{1.3 * range_hz:.2g}"))
        if not (pulse := sharpest(duration_s, rabi_hz, range_hz, device.t1_s, device.t2_s)):
            return Candidate({}, {}, math.inf)
        # The range allows for the jumps. Their chance number would only blur the comparison.
        return Chooser(_model(device, pulse, jumps=False)).try_tones(pulse)

    at = 0
    while at < 3 and tried(at + 1).rms_hz < _LONGER_PAYS * tried(at).rms_hz:
        at += 1
    while -8 < at <= 0 and _LONGER_PAYS * tried(at - 1).rms_hz <= tried(at).rms_hz:
        at -= 1
    if not math.isfinite(tried(at).rms_hz):
        raise InputError(
            f"ATM tracking will not work on this device: no pulse was found within "
            f"{seconds(longest_s)}, which t2 and max-duration allow. At a max-rabi of "
            f"{hz(device.max_rabi_hz)}, a pulse takes {seconds(shortest_s, 2)} or more. "
            "Use Ramsey probes, or drive harder."
        )
    return tried(at).pulse


def _jump_hz(device: Device) -> float:
    return max((size_hz for size_hz, _ in device.jumps), default=0.0)


def _table(device: Device, pulse: Table, every: int, *, jumps: bool = True) -> Table:
    """The config for one tracking shot in `every`."""
    section, carrier_hz = PulseSection.model_validate(pulse), device.frequency_hz
    fastest_hz = 1 / (section.duration_s + device.readout_s)
    rate_hz = float(Context(prec=3, rounding=ROUND_FLOOR).create_decimal(fastest_hz)) / every
    table: Table = {"pulse": pulse}
    table["loop"] = {"carrier": hz(carrier_hz, None), "shot_rate": hz(rate_hz)}
    window_hz = max(4 * section.span_hz, 10 * device.untracked_hz(), 2 * _jump_hz(device))
    if window_hz > LockSection().window_hz:
        table["lock"] = {"window": hz(window_hz, 2)}
    if contrast := poor_contrast(1 - device.false_up - device.false_down):
        table.setdefault("lock", {})["contrast"] = contrast
    if window_hz > _USUAL_HALF_BAND_HZ / 2:
        table["loop"]["band"] = widest_band(carrier_hz, 1.0)
    return table | {"sim": device.sim(rate_hz, jumps=jumps)}


def _model(device: Device, pulse: Table, every: int = 1, *, jumps: bool = True) -> Config:
    band = widest_band(device.frequency_hz, 1.0)
    return load_config(_table(device, pulse, every, jumps=jumps), {"loop.band": band})


def _forecast(device: Device, every: int | None, rms_hz: float) -> Forecast:
    """No tracker takes T2* beyond the echo time."""
    if every and rms_hz >= device.untracked_hz():
        return Forecast(every, None, None)
    return Forecast(every, rms_hz, min(1 / (math.sqrt(2) * math.pi * rms_hz), device.t2_s))


def _gain(untracked_hz: float, best: Candidate) -> Iterator[str]:
    gain = untracked_hz / best.rms_hz
    why = "Most of the noise is faster than a loop at this shot rate can follow."
    if gain < _HELPS:
        yield (
            f"Tracking will not help this qubit within the time that T2* was measured over. {why} "
            "It would only save you from finding the resonance again after drift or a jump."
        )
    elif gain < _HELPS_WELL:
        yield f"Tracking helps a little: the error falls {gain:.1f} times. {why}"
    else:
        yield f"Tracking helps: the error falls {gain:.1f} times."


def _rivals(ours_hz: float, ramsey_hz: float | None, wait_s: float | None) -> Iterator[str]:
    if ramsey_hz and wait_s and ramsey_hz < 0.95 * ours_hz:
        yield (
            f"Ramsey would do better: {hz(ramsey_hz, 3)} against {hz(ours_hz, 3)}, with a wait of "
            f"{seconds(wait_s, 2)} and its best gain. But a jump of {hz(0.5 / wait_s, 2)} would "
            "leave it on the wrong fringe, with no sign of that. Where the host closes the loop, "
            'controller.kind = "bayes" mixes both kinds of probe.'
        )
    elif ramsey_hz:
        yield f"Ramsey probes at their best wait and gain would give {hz(ramsey_hz, 3)}."


def _doubts(device: Device) -> Iterator[str]:
    if (echo_s := device.echo_of_power_law_s()) < device.t2_s / 1.5:
        yield (
            f"1/f^{device.exponent:g} noise alone would give an echo time of {seconds(echo_s, 2)}, "
            "and yours is longer. So the real spectrum is steeper, and the gain larger than shown. "
            "Try a higher exponent."
        )
