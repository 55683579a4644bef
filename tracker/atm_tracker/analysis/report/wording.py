"""An analysis in words, for the terminal and for the page."""

import math

from atm_tracker.analysis.results import Analysis, BetweenTurns, Dephasing, Estimate, Fluctuator
from atm_tracker.base.units import UNITS, format_quantity, hz, seconds

_SOURCES = {
    "data": "from the data",
    "calibration": "from the calibration",
    "pulse": "assumed from the pulse",
}
_LISTED_TONES = 8
OWN_SHOTS = ", at the tracker's own shots"


def with_error(estimate: Estimate, kind: str | None = None) -> str:
    """The value and its error, both rounded to the error's second digit."""
    unit = format_quantity(estimate.value, kind, 3).split()[1] if kind else ""
    size = float(UNITS[kind][unit]) if kind else 1.0
    value, error = estimate.value / size, estimate.error / size
    decimals = max(1 - math.floor(math.log10(error)), 0) if error else 3
    return f"{value:.{decimals}f} +- {error:.{decimals}f} {unit}".strip()


def rows(analysis: Analysis) -> list[tuple[str, str]]:
    """Labels and values. Plain ASCII, which every console can show."""
    found = analysis.summary.rows()
    if loop := analysis.loop:
        source = _SOURCES[loop.sensitivity_source]
        floor = Estimate(
            loop.floor_psd.value**0.5, loop.floor_psd.error / 2 / loop.floor_psd.value**0.5
        )
        ideal = hz(loop.ideal_floor_psd**0.5, 3)
        bandwidth = hz(loop.bandwidth_hz, 2) if loop.bandwidth_hz else "not defined"
        found += [
            ("effective S", f"{with_error(loop.sensitivity_hz, 'frequency')}, {source}"),
            ("bandwidth", f"{bandwidth}, at a mean step of {hz(loop.mean_step_hz, 3)}"),
            ("floor", f"{with_error(floor, 'frequency')}/rtHz (ideal: {ideal}/rtHz)"),
        ]
    if analysis.loop or analysis.between_turns:
        found += [("power law", _power_law(analysis)), *_tones(analysis)]
    if walk := analysis.walk_hz_per_rts:
        found.append(("random walk", f"{with_error(walk, 'frequency')} rms in 1 s"))
    found += [("fluctuator", _fluctuator(one)) for one in analysis.fluctuators]
    if analysis.lock_intervals_s:
        largest = max((abs(jump.size_hz.value) for jump in analysis.jumps), default=0)
        count = f"{len(analysis.jumps):,}, of up to {hz(largest, 3)}"
        found.append(("jumps", count if largest else "none found"))
    if analysis.without_tracking and analysis.with_tracking:
        between = OWN_SHOTS + ", between the jumps" * bool(analysis.jumps)
        found.append(("T2* untracked", dephasing_text(analysis.without_tracking)))
        found.append(("T2* tracked", dephasing_text(analysis.with_tracking) + between))
    if turns := analysis.between_turns:
        pauses = f"in {turns.pauses:,} pauses that take {100 * turns.time_share:.3g} % of the time"
        found.append(("between turns", f"{held_text(turns)}, {pauses}"))
    return found + [("note", note) for note in analysis.notes]


def brief(analysis: Analysis) -> list[tuple[str, str]]:
    """The main rows only."""
    main = (
        "shots",
        "power law",
        "random walk",
        "tone",
        "fluctuator",
        "T2* untracked",
        "T2* tracked",
        "between turns",
    )
    count = [("notes", f"{len(analysis.notes)}, which print() shows")] * bool(analysis.notes)
    return [row for row in rows(analysis) if row[0] in main] + count


def table(lines: list[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<15} {value}" for label, value in lines)


def _fluctuator(found: Fluctuator) -> str:
    source = f"{found.jumps:,} jumps" if found.source == "jumps" else "the spectrum"
    return (
        f"{with_error(found.amplitude_hz, 'frequency')}, jumping "
        f"{with_error(found.rate_hz)} times a second, from {source}"
    )


def _power_law(analysis: Analysis) -> str:
    if not (law := analysis.power_law):
        return "none found"
    return (
        f"{with_error(law.asd_hz_per_rthz, 'frequency')}/rtHz at 1 Hz, exponent "
        f"{with_error(law.exponent)}, seen from {hz(law.low_hz, 2)} to {hz(law.high_hz, 2)}"
    )


def _tones(analysis: Analysis) -> list[tuple[str, str]]:
    strongest = sorted(analysis.tones, key=lambda tone: -tone.amplitude_hz.value)[:_LISTED_TONES]
    listed = [
        (
            "tone",
            f"{with_error(tone.amplitude_hz, 'frequency')} at "
            f"{with_error(tone.frequency_hz, 'frequency')} "
            f"({hz(tone.carrier_amplitude_hz, 3)} in the carrier)",
        )
        for tone in analysis.tones
        if tone in strongest
    ]
    if weaker := len(analysis.tones) - len(listed):
        listed.append(("tones", f"{weaker} weaker ones are in the JSON"))
    return listed or [("tones", "none found")]


def held_text(turns: BetweenTurns) -> str:
    t2_s = 1 / (math.sqrt(2) * math.pi * turns.rms_hz.value)
    rms = with_error(turns.rms_hz, "frequency")
    return f"{rms} rms at your shots with the carrier held (T2* {seconds(t2_s, 2)})"


def dephasing_text(dephasing: Dephasing) -> str:
    bound = f"at least {seconds(dephasing.t2_star_at_least_s, 2)}"
    if not (dephasing.t2_star_s and dephasing.rms_hz):
        return bound
    text = f"{with_error(dephasing.t2_star_s, 'time')} ({hz(dephasing.rms_hz.value, 3)} rms)"
    if dephasing.in_doubt and not dephasing.extrapolated:
        return f"{text} without white noise, and {bound}"
    return f"{text} by the fitted noise, and {bound}" if dephasing.extrapolated else text
