"""A fitted model in the report's terms, and as the simulator's noise sources."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from atm_tracker.analysis.results import Estimate, Fluctuator, Jump, PowerLaw, Tone
from atm_tracker.analysis.spectrum.model import Model, ModelFit
from atm_tracker.base.arrays import Bools, Floats
from atm_tracker.base.units import format_quantity, hz

_WALK = math.sqrt(2) * math.pi  # a walk's rms after 1 s, over its amplitude density at 1 Hz


class Terms(NamedTuple):
    power_law: PowerLaw | None
    walk: Estimate | None
    fluctuators: list[Fluctuator]
    notes: list[str]


def read_terms(fitter: ModelFit, model: Model, at_hz: Floats, seen: Bools) -> Terms:
    """Only what the run shows clearly. `seen` marks the bands that stand above the floor."""
    law, walk, fluctuators, notes = None, None, list[Fluctuator](), list[str]()
    _, floor, psds = fitter.parts(model, model.values)
    reduced, total = model.chi_squared / model.freedom, sum(psds, floor)
    for (kind, part), psd in zip(model.terms() if model.good else (), psds, strict=False):
        values, first = model.values[part], np.eye(part.stop - part.start)[0]
        root = math.exp(values[0] / 2)
        size = Estimate(root, root * model.error(first / 2, part))
        leads_hz = at_hz[seen & (psd > total / 2)]
        if kind == "walk":
            walk = Estimate(_WALK * size.value, _WALK * size.error)
        elif kind == "lorentzian":
            rate_hz = math.pi * math.exp(values[1])
            rate = Estimate(rate_hz, rate_hz * model.error(1 - first, part))
            fluctuators.append(Fluctuator(Estimate(2 * root, 2 * size.error), rate, "spectrum"))
        elif len(leads_hz) >= 5 and leads_hz[-1] >= 5 * leads_hz[0] and 0.3 < values[1] < 3.5:
            rivals = [
                one.values[at] for one in model.rivals for name, at in one.terms() if name == kind
            ]
            open_psd, open_exponent = np.abs(np.array([values, *rivals]) - values).max(axis=0) / 2
            size = Estimate(root, math.hypot(size.error, root * open_psd / 2))
            exponent = Estimate(
                float(values[1]), math.hypot(model.error(1 - first, part), open_exponent)
            )
            law = PowerLaw(size, exponent, float(leads_hz[0]), float(at_hz[seen][-1]), reduced)
    if not model.good:
        notes.append(
            "No single power law describes the spectrum, nor does one with a walk or with "
            f"fluctuators. The best has a reduced chi-squared of {reduced:.1f}."
        )
    elif not law:
        notes.append(
            "No single power law describes the spectrum. If there is one, other noise hides it."
            if fluctuators or walk
            else "The noise does not stand above the floor over enough of a range for a power law."
        )
    if law and model.rivals:
        notes.append(
            "The spectrum bends a little, too little to prove a fluctuator or a walk beside the "
            "power law. The law's errors are widened to allow for one."
        )
    if fluctuators:
        notes.append(
            "A fluctuator from the spectrum is only a Lorentzian in it. Any noise with one "
            "correlation time looks the same, and one that favours a level has larger jumps."
        )
    if walk or (law and law.exponent.value > 1.6):
        notes.append(
            "A spectrum that falls as 1/f^2 can be a random walk, a drift, jumps too small to "
            f"find, or a fluctuator slower than {hz(math.pi * at_hz[0], 2)}. This run cannot tell "
            "which."
        )
    return Terms(law, walk, fluctuators, notes)


def sources(
    model: Model,
    tones: list[Tone],
    fluctuators: list[Fluctuator],
    lone: list[Jump],
    watched_s: float,
) -> Iterator[dict[str, Any]]:
    """Tables for `[[sim.noise]]`. They hold the best fit, also where the report leaves it out."""
    for kind, part in model.terms():
        values = model.values[part].tolist()
        root = math.exp(values[0] / 2)
        if kind == "lorentzian":
            yield _telegraph(2 * root, math.pi * math.exp(values[1]))
        else:
            yield law_source(root, values[1] if kind == "law" else 2.0)
    yield from map(tone_source, tones)
    for one in fluctuators:
        yield _telegraph(one.amplitude_hz.value, one.rate_hz.value)
    if lone:
        typical_hz = float(np.median([abs(jump.size_hz.value) for jump in lone]))
        yield _telegraph(typical_hz, len(lone) / watched_s)


def law_source(asd_hz_per_rthz: float, exponent: float) -> dict[str, Any]:
    asd = format_quantity(asd_hz_per_rthz, "noise density", 4)
    return {"kind": "pink", "asd": asd, "exponent": round(min(exponent, 3), 3)}


def tone_source(tone: Tone) -> dict[str, Any]:
    frequency, amplitude = hz(tone.frequency_hz.value, 7), hz(tone.amplitude_hz.value)
    return {"kind": "tone", "amplitude": amplitude, "frequency": frequency}


def _telegraph(amplitude_hz: float, rate_hz: float) -> dict[str, Any]:
    return {
        "kind": "telegraph",
        "amplitude": hz(amplitude_hz),
        "rate": format_quantity(rate_hz, "rate", 4),
    }
