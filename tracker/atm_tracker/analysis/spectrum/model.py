"""Fit the qubit's spectrum with as few terms as it needs: a power law, a walk, Lorentzians."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.optimize import least_squares

from atm_tracker.analysis.spectrum.bands import Bands
from atm_tracker.analysis.spectrum.slope import Fit
from atm_tracker.base.arrays import Floats

BAND_ERROR = 0.03  # what the linear model misses in any band, however long the run
_BUMP = 0.3  # of the floor: what the edge's curvature may add within the loop's bandwidth
_NUISANCES = 3  # the floor, that bump and the slope, each in units of its error
_SIZES = {"law": 2, "walk": 1, "lorentzian": 2}
_COSTS = {"law": 10, "walk": 11, "lorentzian": 20}  # the χ² that a term has to save
_MAX_TERMS = 4


def shape(kind: str, values: Floats, frequency_hz: Floats, rate_hz: float) -> Floats:
    """The log of a term's PSD. The values are logs too, but for the exponent.

    They are the PSD at 1 Hz and the exponent; the PSD at 1 Hz; the variance and the corner.
    """
    if kind == "law":
        return np.asarray(values[0] - values[1] * np.log(frequency_hz))
    folded_hz2 = (np.sin(np.pi * frequency_hz / rate_hz) * rate_hz / np.pi) ** 2  # with its aliases
    if kind == "walk":
        return np.asarray(values[0] - np.log(folded_hz2))
    corner_hz2 = math.exp(2 * values[1])
    return np.asarray(values[0] + values[1] + np.log(2 / np.pi / (corner_hz2 + folded_hz2)))


@dataclass(frozen=True, eq=False)
class Model:
    kinds: tuple[str, ...]
    values: Floats
    """The nuisances, and then each term's."""
    covariance: Floats
    chi_squared: float
    freedom: int
    rivals: tuple["Model", ...] = ()
    """With more terms. They fit clearly better, though not by enough to prove those."""

    @property
    def good(self) -> bool:
        return bool(special.chdtrc(self.freedom, self.chi_squared) > 1e-3)

    def terms(self) -> list[tuple[str, slice]]:
        """Each term's kind, and where its values are."""
        ends = np.cumsum([_NUISANCES, *(_SIZES[kind] for kind in self.kinds)]).tolist()
        return [(kind, slice(*ends[at : at + 2])) for at, kind in enumerate(self.kinds)]

    def error(self, weights: Floats, part: slice = slice(None)) -> float:
        """The standard error of a weighted sum of values."""
        scatter = max(self.chi_squared / self.freedom, 1)
        return math.sqrt(max(float(weights @ self.covariance[part, part] @ weights), 0) * scatter)


class ModelFit:
    """Whittle's likelihood of the bands. `passed` is the loop's power gain in each."""

    def __init__(self, bands: Bands, fit: Fit, floor_error: float, passed: Floats) -> None:
        self._bands = bands
        slopes, floors = np.array(fit.cases).T
        self.psd, low, high = bands.estimate(slopes)
        self.floor = float(floors[0])
        # The slope was found from these very bands, so it is given more room than its error.
        self._room = 1.3
        self._psd_shift = self._room * np.log(high / low) / 2
        floor_shift = self._room * math.log(floors[2] / floors[1]) / 2
        self._floor_shifts = np.array(np.broadcast_arrays(floor_error, _BUMP * passed, floor_shift))
        near_floor = np.minimum(self.floor / self.psd, 1) * floor_error
        self._weights = (1 / bands.fit_counts + BAND_ERROR**2 + near_floor**2) ** -0.5
        self.slope_shift = self._room * math.log(slopes[2] / slopes[1]) / 2

    def best(self, jumpy: bool) -> Model:
        """Add the term that helps most, or drop one, for as long as that pays.

        `jumpy` says that a fluctuator's jumps were seen, so that its Lorentzian needs no evidence.
        """

        def cost(model: Model) -> float:
            free = (
                _COSTS["lorentzian"] + _COSTS["law"] if jumpy and "lorentzian" in model.kinds else 0
            )
            return model.chi_squared / scatter + sum(_COSTS[kind] for kind in model.kinds) - free

        tried: dict[tuple[str, ...], Model] = {(): self._solve((), np.zeros(_NUISANCES))}
        best = tried[()]
        for _ in range(2 * _MAX_TERMS):
            scatter = max(best.chi_squared / best.freedom, 1) if best.kinds else 1
            for kinds, values in self._neighbours(best, 0 if jumpy else scatter):
                if (key := tuple(sorted(kinds))) not in tried:
                    tried[key] = self._solve(kinds, values)
            scatter = max(min(one.chi_squared / one.freedom for one in tried.values()), 1)
            last, best = best, min(tried.values(), key=cost)
            if best is last:
                break
        rivals = [one for one in tried.values() if one.chi_squared < best.chi_squared - 8 * scatter]
        return replace(best, rivals=tuple(rivals))

    def room_for_pink(self, model: Model) -> Floats:
        """In each band, the 1/f noise that could hide beside steeper terms: one standard error."""
        if any(kind == "law" and model.values[at][1] < 1.4 for kind, at in model.terms()):
            return np.zeros(len(self.psd))
        pink = self._term("law", np.array([0, 1.0]))[:1]
        (size,), (information,) = self._linear_step(model, model.values, pink)
        return np.asarray((max(size, 0) + information**-0.5) * pink[0])

    def _linear_step(self, model: Model, values: Floats, shapes: Floats) -> tuple[Floats, Floats]:
        """The best size of each shape as one more term, and the inverse of its variance."""
        residuals, slopes = self._misfit(model, values)
        _, floor, terms = self.parts(model, values)
        pulls = np.zeros((len(residuals), len(shapes)))
        pulls[: len(floor)] = (shapes / sum(terms, floor) * self._weights).T
        pulls -= slopes @ np.linalg.lstsq(slopes, pulls)[0]
        information = (pulls**2).sum(axis=0).clip(1e-300)
        return residuals @ pulls / information, information

    def parts(self, model: Model, values: Floats) -> tuple[Floats, Floats, list[Floats]]:
        """For each band: the measured PSD, the floor with its bump, and each term."""
        terms = [self._term(kind, values[part])[0] for kind, part in model.terms()]
        floor = self.floor * np.exp(values[:_NUISANCES] @ self._floor_shifts)
        return self.psd * np.exp(values[2] * self._psd_shift), floor, terms

    def _term(self, kind: str, values: Floats) -> Floats:
        """Rows of the term's PSD in each band, and of its derivative by each further value."""
        at_hz, rate_hz = self._bands.bin_hz, self._bands.cross.rate_hz
        psd = np.exp(shape(kind, values, at_hz, rate_hz))
        if kind == "lorentzian":
            change = 1 - np.pi * psd * math.exp(values[1] - values[0])
            return self._bands.mean(np.array([psd, psd * change]))
        exponent = values[1] if kind == "law" else 2
        # Hann's window raises the lowest bins of a steep spectrum.
        psd *= np.exp(exponent * (exponent + 1) / 6 * (self._bands.bin_width_hz / at_hz) ** 2)
        return self._bands.mean(np.array([psd, -psd * np.log(at_hz)][: len(values)]))

    def _misfit(self, model: Model, values: Floats) -> tuple[Floats, Floats]:
        """Each band's deviance, followed by the priors', and their derivatives."""
        psd, floor, _ = self.parts(Model((), values, values, 0, 1), values)
        terms = [self._term(kind, values[part]) for kind, part in model.terms()]
        total = floor + sum(term[0] for term in terms)
        ratio = psd / total
        deviance = np.sign(ratio - 1) * np.sqrt(2 * np.abs(ratio - 1 - np.log(ratio)))
        slopes = -np.vstack([floor * self._floor_shifts, *terms]) / total
        slopes[2] += self._psd_shift
        slopes *= np.divide(ratio - 1, deviance, np.ones(len(psd)), where=np.abs(deviance) > 1e-6)
        priors, centre = np.eye(len(values))[:_NUISANCES], np.zeros(len(values))
        for kind, part in model.terms():
            if kind == "law":  # This matters only where a faint law leaves its exponent open.
                priors, centre[part.start + 1] = (
                    np.vstack([priors, np.eye(len(values))[part.start + 1]]),
                    1.5,
                )
        residuals = np.append(deviance * self._weights, priors @ (values - centre))
        return residuals, np.vstack([(slopes * self._weights).T, priors])

    def _solve(self, kinds: tuple[str, ...], start: Floats) -> Model:
        blank, at_hz = Model(kinds, start, start, 0, 1), self._bands.frequency_hz
        corners = math.log(min(1.5 * at_hz[0], at_hz[-1] / 8)), math.log(at_hz[-1] / 4)
        limits: dict[str, list[tuple[float, float]]] = {
            "law": [(-60, 90), (0.2, 4)],
            "walk": [(-60, 90)],
            "lorentzian": [(-60, 90), corners],
        }
        bounds = [(-9.0, 9.0)] * _NUISANCES + [pair for kind in kinds for pair in limits[kind]]
        low, high = np.array(bounds).T
        last: dict[str, Floats] = {}

        def residuals(values: Floats) -> Floats:
            found, last["slopes"] = self._misfit(blank, values)
            return found

        start = np.clip(start, low + 1e-3, high - 1e-3)
        found = least_squares(
            residuals, start, lambda _: last["slopes"], (low, high), ftol=1e-4, max_nfev=60
        )
        information = found.jac.T @ found.jac + 1e-4 * np.eye(len(start))
        freedom = max(len(at_hz) + _NUISANCES - len(start), 1)
        return Model(kinds, found.x, np.linalg.inv(information), 2 * float(found.cost), freedom)

    def _neighbours(self, model: Model, strictness: float) -> list[tuple[tuple[str, ...], Floats]]:
        """Starts with a term fewer, and with one more where a linear step finds promise."""
        found = [
            ((*model.kinds[:at], *model.kinds[at + 1 :]), np.delete(model.values, part))
            for at, (_, part) in enumerate(model.terms())
            if len(model.kinds) > 1
        ]
        at_hz = self._bands.frequency_hz
        if model.kinds == ("law",) and 1.25 < model.values[-1] < 1.9:
            # It may be 1/f noise and a walk, which no small step from here would find.
            log_psd, exponent = model.values[-2:]
            meets = (log_psd - math.log(self.floor)) / exponent  # the floor, at this log frequency
            pink, walk = (
                log_psd + (1 - exponent) * meets,
                log_psd + (2 - exponent) * math.log(at_hz[0]),
            )
            found.append((("law", "walk"), np.append(model.values[:-2], [pink - 0.7, 1, walk])))
        corners = np.linspace(math.log(2 * at_hz[0]), math.log(at_hz[-1] / 5), 14)
        tries: dict[str, list[list[float]]] = {
            "law": [[0, 1], [0, 1.5], [0, 2]],
            "walk": [[0]],
            "lorentzian": [[0, c] for c in corners],
        }
        for kind, starts in tries.items():
            if len(model.kinds) == _MAX_TERMS or (kind != "lorentzian" and kind in model.kinds):
                continue
            if kind == "walk" and not model.kinds:  # Alone, it is a power law like any other.
                continue
            shapes = np.array([self._term(kind, np.array(start))[0] for start in starts])
            if model.kinds:
                sizes, information = self._linear_step(model, model.values, shapes)
            else:  # Far from any fit, and with the nuisances bent out of shape
                weights = self._weights**2 / (self.psd + self.floor) ** 2
                information = shapes**2 @ weights
                sizes = (shapes * (self.psd - self.floor)) @ weights / information
            gains = np.maximum(sizes, 0) ** 2 * information
            at = int(gains.argmax())
            if sizes[at] > 0 and (gains[at] > strictness * _COSTS[kind] / 4 or not model.kinds):
                size = min(sizes[at], float((self.psd / shapes[at]).max()))
                values = np.append(
                    model.values * bool(model.kinds), [math.log(size), *starts[at][1:]]
                )
                found.append(((*model.kinds, kind), values))
        return found
