"""Put the study of a record's turns into the report's fields and notes."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import asdict, replace
from scipy.optimize import least_squares

from atm_tracker.analysis.qubit.findings import Study
from atm_tracker.analysis.results import Estimate, PowerLaw, Spectra
from atm_tracker.analysis.shots.reader import Shots
from atm_tracker.analysis.spectrum.noise import as_dephasing
from atm_tracker.analysis.spectrum.sources import law_source, tone_source
from atm_tracker.analysis.turns.pauses import MIN_PAUSES
from atm_tracker.analysis.turns.spectrum import Band
from atm_tracker.analysis.turns.study import Turns, count_pauses, study_turns
from atm_tracker.base.units import hz

_WORTH_A_SPECTRUM = 0.2  # of the time in pauses, where the turns have a spectrum of their own
_LEAST_BANDS = 4


class Taken(NamedTuple):
    turns: Turns
    short: bool
    """Whether most shots are in turns that are too short to be analysed as runs."""
    unbroken: bool
    """Whether the spectrum of the runs, if only of a few long ones, spans no long pauses."""


def find_turns(shots: Shots, found: Study) -> Taken | None:
    """None for a continuous record."""
    first_s, last_s = (shots.read(at, at + 1).time_s[0] for at in (0, len(shots) - 1))
    slow = (last_s - first_s) * shots.config.loop.shot_rate_hz > 1.9 * len(shots)
    if found.dead or not (slow or shots.has_holds(MIN_PAUSES)):
        return None
    if (count := count_pauses(shots)).pauses < MIN_PAUSES:
        return None
    # The spectrum of a run takes its shots as evenly spaced, and would alias long pauses.
    period_s = (count.span_s - count.paused_s) / len(shots)
    unbroken = bool(found.spectral and found.spectral.moments.period_s < 2 * period_s)
    short = not unbroken or sum(stop - start for start, stop in found.series.spans) < len(shots) / 2
    everywhere = short or count.paused_s > _WORTH_A_SPECTRUM * count.span_s
    return Taken(study_turns(shots, count, everywhere=everywhere), short, unbroken)


def with_turns(fields: dict[str, Any], taken: Taken) -> dict[str, Any]:
    """`fields` are those of the turns as runs."""
    turns = taken.turns
    spectra = _joined(turns.bands, fields["spectra"] if taken.unbroken else None)
    if not taken.short:
        return fields | {"between_turns": turns.between, "spectra": spectra}
    law, loop = _power_law(turns.bands), fields.get("loop")
    model = [law_source(law.asd_hz_per_rthz.value, law.exponent.value)] if law else []
    free, own = (x and as_dephasing(x, x, 0.0, False) for x in (turns.free_hz2, turns.own_hz2))
    return {
        "between_turns": turns.between,
        "loop": loop if taken.unbroken or not loop else replace(loop, bandwidth_hz=None),
        "jumps": turns.jumps,
        "tones": turns.tones,
        "spectra": spectra,
        "power_law": law,
        "noise_model": model + [tone_source(tone) for tone in turns.tones],
        "without_tracking": free,
        "with_tracking": own,
    }


def _joined(bands: list[Band], above: Spectra | None) -> Spectra | None:
    if not (above and above.qubit_error_psd):
        return _spectra(bands) if bands else above
    bands = [
        band for band in bands if band.high_hz <= above.frequency_hz[0] - above.width_hz[0] / 2
    ]
    below, nothing = asdict(_spectra(bands)), [None] * len(bands)
    joined: dict[str, Any] = {
        name: own and (below[name] or nothing) + own for name, own in asdict(above).items()
    }
    return Spectra(**joined)


def on_turns(taken: Taken) -> Iterator[str]:
    turns = taken.turns
    if not turns.between:
        yield "Too few pauses have a lock before and after them to tell the error between turns."
    elif turns.between.judged_share < 0.9:
        yield (
            f"{1 - turns.between.judged_share:.0%} of the time between turns has no lock before "
            "it or after it, and is left out. The held carrier may have been far worse there."
        )
    if turns.bands:
        yield (
            f"Up to {hz(turns.bands[-1].high_hz, 2)}, the spectrum is taken across turns, without "
            "tones and jumps. Faster noise shows only as aliases, which the errors allow for."
        )
    elif not taken.unbroken:
        yield "There is no spectrum. It needs 2,048 locked shots in a row, or some 50 turns."
    for line in turns.doubtful:
        size = f"A tone of about {hz(line.amplitude_hz, 2)}"
        if line.aliased:
            yield (
                f"{size} is not listed, as turns at an even rate cannot tell its frequency from "
                "its aliases. Name it in controller.tones, or vary the time between turns."
            )
        else:
            yield (
                f"{size} wanders while the turns keep time with it, so its phase between them is "
                "unknown. Vary the time between turns."
            )


def _is_seen(band: Band) -> bool:
    return band.psd > 0 and max(band.psd, band.expected) > 1.5 * band.error


def _spectra(bands: list[Band]) -> Spectra:
    def upper(band: Band) -> float:
        """A band with more power would also scatter more."""
        return max(band.psd, 0) + 1.645 * band.error * (1 + min(band.error / band.expected, 1))

    return Spectra(
        frequency_hz=[(band.low_hz + band.high_hz) / 2 for band in bands],
        width_hz=[band.high_hz - band.low_hz for band in bands],
        carrier_psd=[None] * len(bands),
        carrier_floor_psd=None,
        qubit_psd=[band.psd if _is_seen(band) else None for band in bands],
        qubit_error_psd=[band.error for band in bands],
        qubit_upper_psd=[upper(band) for band in bands],
        true_psd=None,
    )


def _power_law(bands: list[Band]) -> PowerLaw | None:
    if len(seen := [band for band in bands if _is_seen(band)]) < _LEAST_BANDS:
        return None
    low_hz, high_hz, psd, error, expected = np.array(bands).T
    at_hz = np.linspace(low_hz, high_hz, 17)[1::2]

    def misfit(values: Any) -> Any:
        law = np.mean(np.exp(2 * values[0]) * at_hz ** -values[1], axis=0)
        return (law - psd) / error

    slope, level = np.polyfit(np.log(at_hz[4]), np.log(expected), 1)
    fit = least_squares(misfit, [level / 2, -slope])
    reduced, asd = 2 * fit.cost / (len(bands) - 2), math.exp(fit.x[0])
    if reduced > 1 + 4 * math.sqrt(2 / (len(bands) - 2)) or not 0.3 < fit.x[1] < 3.5:
        return None
    errors = np.sqrt(np.linalg.pinv(fit.jac.T @ fit.jac).diagonal() * max(reduced, 1)).tolist()
    size = Estimate(asd, asd * math.hypot(errors[0], 0.04))
    exponent = Estimate(float(fit.x[1]), math.hypot(errors[1], 0.02))
    return PowerLaw(size, exponent, seen[0].low_hz, seen[-1].high_hz, float(reduced))
