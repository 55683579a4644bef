"""`plan`: the pulse, shot rate and controller for a device, and what they would gain."""

import math
from collections.abc import Iterator, Sequence
from decimal import ROUND_FLOOR, Context
from functools import cache

from atm_sim.compare.contenders import best_ramsey
from atm_sim.compare.scenarios import widest_band
from atm_sim.compare.schedule import Schedule, check_schedule, percent
from atm_sim.tuning.choice import Candidate, Chooser, Table, TurnChooser, poor_contrast
from atm_sim.tuning.device import Device
from atm_sim.tuning.outlook import Outlook, outlook
from atm_sim.tuning.results import Forecast, Plan, label
from atm_sim.tuning.shapes import sharpest, wanted_range_hz
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, seconds
from atm_tracker.config import Config, load_config
from atm_tracker.config.pulse import PulseSection
from atm_tracker.config.sections import LockSection

_EVERY = (10, 100)
_LEAST_CYCLES = 4  # of the Rabi oscillation, in a pulse
_LONGER_PAYS = 0.98
_HELPS, _HELPS_WELL = 1.2, 2.0
_USUAL_HALF_BAND_HZ = 50e6


def plan(device: Device, schedule: Schedule | None = None) -> Plan:
    """Design a tracker for this device, and simulate it. The result has the config and the gain.

    With a `schedule`, the pulse and the turns are those that serve the user's shots best. Without
    one, the pulse suits tracking with every shot. The controller is a real-time rule, so the config
    suits every back end.
    """
    check_schedule(schedule)
    pulse = _best_pulse(device, schedule)
    chooser = Chooser(model := _model(device, pulse))
    best, untracked_hz = chooser.try_tones(pulse), device.untracked_hz()
    model = model.replace({"controller": best.controller})
    if schedule:
        outlooks = [outlook(model, schedule, device.max_rabi_hz)]
    else:  # A single shot a turn is slow to simulate.
        singles = (Schedule(share=1 / every) for every in _EVERY)
        outlooks = [outlook(model, one, device.max_rabi_hz, rounds=1) for one in singles]
    forecasts = [_forecast(device, None, untracked_hz), _forecast(device, 1, best.rms_hz)]
    everys = [outlooks[0].turns.every] if schedule else _EVERY
    for every, one in zip(everys, outlooks, strict=True):
        forecasts.append(_forecast(device, every, one.forecast_hz))
    notes = [*_gain(untracked_hz, outlooks[0]), *outlooks[0].notes]
    ramsey_hz = None
    if not schedule:
        # A Ramsey loop stays on the wrong fringe after a jump of half of one, however rare.
        safe_s = 0.4 / _jump_hz(device) if device.jumps else math.inf
        if ramsey := best_ramsey(chooser.trial, safe_s):
            ramsey_hz = ramsey[0].rms_hz
            notes.append(_rival(best.rms_hz, ramsey_hz, ramsey[1]["wait_s"]))
        notes += [f"At {label(_EVERY[1])}: {note}" for note in outlooks[1].notes]
        notes += _assumed(outlooks)
    return Plan(
        device=device,
        table=_table(device, pulse) | {"controller": best.controller},
        choice=best,
        forecasts=tuple(forecasts),
        ramsey_rms_hz=ramsey_hz,
        notes=(*notes, *_doubts(device)),
        schedule=schedule,
        outlooks=tuple(outlooks),
    )


def _best_pulse(device: Device, schedule: Schedule | None) -> Table:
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
        model = _model(device, pulse, jumps=False)
        return (TurnChooser(model, schedule) if schedule else Chooser(model)).try_tones(pulse)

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


def _table(device: Device, pulse: Table, *, jumps: bool = True) -> Table:
    section, carrier_hz = PulseSection.model_validate(pulse), device.frequency_hz
    fastest_hz = 1 / (section.duration_s + device.readout_s)
    rate_hz = float(Context(prec=3, rounding=ROUND_FLOOR).create_decimal(fastest_hz))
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


def _model(device: Device, pulse: Table, *, jumps: bool = True) -> Config:
    band = widest_band(device.frequency_hz, 1.0)
    return load_config(_table(device, pulse, jumps=jumps), {"loop.band": band})


def _forecast(device: Device, every: int | None, rms_hz: float) -> Forecast:
    if every and rms_hz >= device.untracked_hz():
        return Forecast(every, None, None)
    return Forecast(every, rms_hz, device.t2_star_at_s(rms_hz))


def _gain(untracked_hz: float, found: Outlook) -> Iterator[str]:
    gain, share = untracked_hz / found.forecast_hz, percent(found.turns.share)
    falls = f"with {share} of the time and the forecast, your error falls {gain:.1f} times."
    why = "Most of the noise is faster than the tracking shots can follow."
    if gain < _HELPS:
        yield (
            f"Tracking will not help this qubit with {share} of the time, and within the time that "
            f"T2* was measured over. {why} It would only save you from finding the resonance again "
            "after drift or a jump."
        )
    elif gain < _HELPS_WELL:
        yield f"Tracking helps a little: {falls} {why}"
    else:
        yield f"Tracking helps: {falls}"


def _assumed(outlooks: Sequence[Outlook]) -> Iterator[str]:
    yield (
        "These rows assume single tracking shots, spread evenly among yours. If your experiment "
        "runs in longer blocks, give --block: the errors are then larger."
    )
    for every, turns in zip(_EVERY, (one.turns for one in outlooks), strict=True):
        if (turns.shots, turns.blocks) != (1, every - 1):
            played = f"{turns.shots} in {turns.shots + turns.blocks}"
            yield f"In place of {label(every)}, play {played}, so as not to keep time with a tone."


def _rival(ours_hz: float, ramsey_hz: float, wait_s: float) -> str:
    if ramsey_hz >= 0.95 * ours_hz:
        return f"With every shot, the best Ramsey probes would give {hz(ramsey_hz, 3)}."
    return (
        f"With every shot, Ramsey would do better: {hz(ramsey_hz, 3)} against {hz(ours_hz, 3)}, at "
        f"a wait of {seconds(wait_s, 2)} and its best gain. But a jump of {hz(0.5 / wait_s, 2)} "
        "would leave it on the wrong fringe, with no sign of that. Where the host closes the loop, "
        'controller.kind = "bayes" mixes both kinds of probe.'
    )


def _doubts(device: Device) -> Iterator[str]:
    if (echo_s := device.echo_of_power_law_s()) < device.t2_s / 1.5:
        yield (
            f"1/f^{device.exponent:g} noise alone would give an echo time of {seconds(echo_s, 2)}, "
            "and yours is longer. So the real spectrum is steeper, and the gain larger than shown. "
            "Try a higher exponent."
        )
