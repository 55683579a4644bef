"""The Kalman filter's picture of a qubit: made from a spectrum, or fitted by its likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar, nnls

from atm_tracker.analysis.kalman.filter import Inputs, Process, forward, start
from atm_tracker.analysis.results import Estimate
from atm_tracker.analysis.shots.series import signs
from atm_tracker.base.arrays import Floats
from atm_tracker.record.run import Run

MAX_TONES = 8
_SAMPLE = 2**16  # shots, to fit on
_POLE_RATIO = 8


@dataclass(frozen=True)
class Picture:
    period_s: float
    duration_s: float
    """The longest time over which it has to hold."""
    blur_hz: float
    """The edge's own width, as a Gaussian's standard deviation."""
    contrast: float
    laws: tuple[tuple[float, float], ...] = ()
    """Each has a PSD at 1 Hz and an exponent."""
    lorentzians: tuple[tuple[float, float], ...] = ()
    """Each has a variance and a corner frequency."""
    tones: tuple[tuple[float, float], ...] = ()
    """Each has a frequency and an amplitude. The strongest is first."""
    wander: float = 1e-8
    """The share of a tone's power that is renewed in each shot."""

    @property
    def floor_psd(self) -> float:
        return math.pi * self.period_s * (self.blur_hz / self.contrast) ** 2

    def process(self) -> tuple[Process, float]:
        """And the variance that has no memory from shot to shot, which only widens the edge."""
        # No run can exclude a walk that stays within the precision of its mean.
        walk = 2 * self.floor_psd / self.duration_s**2
        relaxing = [(2 * math.pi * corner_hz, variance) for variance, corner_hz in self.lorentzians]
        white_hz2 = 0.0
        for psd, exponent in self.laws:
            if exponent > 1.95:  # Matched where it meets the floor, which is where it matters.
                meets_hz = min((psd / self.floor_psd) ** (1 / exponent), 0.1 / self.period_s)
                walk += 2 * math.pi**2 * psd * meets_hz ** (2 - exponent)
            else:
                rates_hz, sizes = self._poles(exponent)
                walk, white_hz2 = walk + psd * sizes[0], white_hz2 + psd * sizes[1]
                relaxing += [
                    (r, psd * v) for r, v in zip(rates_hz, sizes[2:], strict=True) if v > 0
                ]
        states = [(0.0, walk, 25 * self.blur_hz**2)]
        states += [(rate_hz, 2 * rate_hz * variance, variance) for rate_hz, variance in relaxing]
        for frequency_hz, size_hz in self.tones:
            order = frequency_hz / self.tones[0][0]  # A harmonic's phase wanders so much faster.
            order = order if abs(order - round(order)) < 0.01 and order < 12 else 1
            states += [(0.0, (order * size_hz) ** 2 * self.wander / self.period_s, size_hz**2)] * 2
        rate_hz, diffusion, first_hz2 = np.array(states).T.copy()
        tones_hz = np.array([frequency_hz for frequency_hz, _ in self.tones], dtype=np.float64)
        contrast = min(self.contrast, 0.98)
        return Process(
            rate_hz, diffusion, first_hz2, tones_hz, self.blur_hz**2, contrast
        ), white_hz2

    def _poles(self, exponent: float) -> tuple[Floats, Floats]:
        """Rates, and the sizes of a walk, of white noise and of each rate that make f^−exponent."""
        top_hz = 0.5 / self.period_s
        low_hz = min(1 / self.duration_s, top_hz / 1000)
        at_hz = np.geomspace(low_hz, top_hz, 60)[:, None]
        count = math.ceil(math.log(top_hz / low_hz, _POLE_RATIO))
        rates_hz = np.pi * top_hz / _POLE_RATIO ** np.arange(count, dtype=np.float64) / 1.5
        kept, gap = (
            np.exp(-rates_hz * self.period_s),
            4 * np.sin(np.pi * at_hz * self.period_s) ** 2,
        )
        relaxing = (1 - kept**2) / ((1 - kept) ** 2 + kept * gap)
        shapes = np.hstack([self.period_s / gap, np.ones_like(gap), relaxing])
        shapes *= 2 * self.period_s * at_hz**exponent
        scale = shapes.max(axis=0)
        return rates_hz, nnls(shapes / scale, np.ones(len(at_hz)))[0] / scale


def read_inputs(run: Run, bias: float) -> Inputs:
    """An unbalanced readout adds `bias` to the pulse's sign, and takes it from its mirror's."""
    carrier_hz, played_hz = (hz - run.info.reference_hz for hz in (run.carrier_hz, run.played_hz))
    edge = run.probe <= 1
    sign = np.where(edge, signs(run, edge) - bias * (1.0 - 2.0 * run.probe), np.nan)
    slope = np.zeros(len(run))
    if run.sigma_hz is not None and not edge.all():
        # A controller that keeps a variance moves by variance × slope × surprise / scatter. So its
        # steps give the slope of each of its own probes.
        moves = np.nan_to_num(np.diff(carrier_hz, append=carrier_hz[-1]) / run.sigma_hz)
        pulls = np.nan_to_num(np.clip(moves, -3, 3) / run.sigma_hz)
        for probe in np.unique(run.probe[~edge]):
            shots = np.flatnonzero(run.probe == probe)
            surprise = run.outcome[shots] - run.outcome[shots].mean()
            pull = float(np.mean(pulls[shots] * surprise))
            noise = surprise.var() - np.nanmean((pull * run.sigma_hz[shots]) ** 2)
            if len(shots) >= 50 and pull and noise > 0.2 * surprise.var():
                sign[shots], slope[shots] = surprise / math.sqrt(noise), pull / math.sqrt(noise)
    return Inputs(run.time_s, carrier_hz, played_hz, sign, slope, *np.zeros((2, len(run))))


def sharpened(frequency_hz: Estimate, inputs: Inputs, slope: float) -> float:
    """A tone's frequency from its phase over all these shots, and not only over short segments."""
    since_s = inputs.time_s - inputs.time_s[0]
    reach_hz = min(5 * frequency_hz.error, 200 / since_s[-1])
    edge = (inputs.played_hz == inputs.carrier_hz) & (inputs.slope == 0)
    level_hz = inputs.carrier_hz + np.where(edge, np.nan_to_num(inputs.sign), 0) / slope
    turned = (level_hz - level_hz.mean()) * np.exp(-2j * np.pi * frequency_hz.value * since_s)
    starts = np.linspace(0, len(since_s), min(4096, len(since_s)), endpoint=False).astype(np.int64)
    block_s = since_s[starts]
    blocks = np.add.reduceat(turned, starts) * np.sin(np.pi * block_s / since_s[-1]) ** 2
    best_hz = 0.0
    for width_hz in (reach_hz, 0.5 / since_s[-1], 0.06 / since_s[-1]):
        tries_hz = best_hz + np.linspace(-1, 1, 17 + int(2 * width_hz * since_s[-1])) * width_hz
        strength = np.abs(np.exp(-2j * np.pi * tries_hz[:, None] * block_s) @ blocks)
        best_hz = float(tries_hz[strength.argmax()])
    return frequency_hz.value + best_hz


def fit_picture(picture: Picture, inputs: Inputs, *, law: bool, blur: bool) -> Picture:
    """Fit the tones' wander, and if asked one power law and the edge's width, one at a time."""
    sample = Inputs(*(column[-_SAMPLE // (1 + blur) :] for column in inputs))

    def loss(tried: Picture) -> float:
        process, _ = tried.process()
        return -forward(process, sample, *start(process, sample), False).log_likelihood

    def best(make: Callable[[float], Picture], low: float, high: float, lean: float) -> Picture:
        """Where the shots leave the value open, it leans to the larger, which is the safer."""
        found = minimize_scalar(
            lambda log: loss(make(math.exp(log))) - lean * log,
            bounds=(math.log(low), math.log(high)),
            options={"xatol": math.log(high / low) / 40},
        )
        return make(math.exp(found.x))

    def with_law(now: Picture, exponent: float) -> Picture:
        """By the frequency at which it meets the floor."""

        def make(meets_hz: float) -> Picture:
            return replace(now, laws=((now.floor_psd * meets_hz**exponent, exponent),))

        return best(make, 0.3 / now.duration_s, 0.3 / now.period_s, 1.0)

    def with_wander(now: Picture) -> Picture:
        return best(lambda wander: replace(now, wander=wander), 1e-12, 1e-3, 0.3)

    def with_blur(now: Picture) -> Picture:
        return best(lambda hz: replace(now, blur_hz=hz), now.blur_hz / 2, now.blur_hz * 2, 0)

    if law:  # A first guess that errs on the noisy side keeps the filter with the qubit.
        picture = replace(picture, laws=((picture.floor_psd * 0.01 / picture.period_s, 1.0),))
    picture = with_blur(picture) if blur else picture
    picture = with_wander(picture) if picture.tones else picture
    if law:
        tried = (
            with_law(picture, exponent) for exponent in ((1.0, 2.0) if blur else (1.0, 1.5, 2.0))
        )
        # A flatter law hides more noise under the floor, so a steeper one needs evidence.
        picture = min(tried, key=lambda one: loss(one) + 4 * one.laws[0][1])
    return with_blur(picture) if blur else picture
