"""What `bayes` learns of its probes and its readout, and which probe it plays next."""

import math

from atm_tracker.control.bayes.belief import jump_rate, moments
from atm_tracker.control.bayes.memory import CELLS_PER_S, Fields, compiled

FIRST_RAMSEY = 2
FLANK, OTHER_FLANK, CREST, PER_WAIT = range(4)
"""After the pulse and its mirror, probes come in threes, one for each Ramsey wait."""

_LEAST_ERROR = 0.01  # of a learned readout, so that no single shot can rule a frequency out
_LEAST_CONTRAST = 0.15  # below this the lock test has given up
_READOUT_DRIFT = 2e-8  # variance a shot: 1.4 % in 10,000 shots
_SHARPNESS_DRIFT, _MOST_SHARPNESS = 5e-7, math.log(3)  # ±10 dB of drive stay well inside
_MOST_DEPHASING = 15.0  # no fringe is left then, even at the shortest wait
_CORE = 2 * CELLS_PER_S  # belief further out than this is a suspected jump
# ATM probes take over once that belief is so many shots' worth of jumps. The rarer jumps are, the
# longer one may go unseen: 5 shots at one jump in 20,000, and 12 at most.
_BLIND_SHOTS, _AT_JUMP_RATE, _MOST_BLIND_SHOTS = 5.0, 5e-5, 12.0
_LEAST_ADVANTAGE = 1.5  # in information, for which a fringe's blindness to jumps is worth it
_FRINGE_CAUTION = 1.2  # times a Gaussian's loss of contrast, for the tails that slip a fringe


@compiled
def wait_of(memory: Fields, probe: int) -> float:
    """A probe's Ramsey wait, or zero."""
    rung = (probe - FIRST_RAMSEY) // PER_WAIT
    return float(memory.setup.waits[rung]) if probe >= FIRST_RAMSEY else 0.0


@compiled
def likelihood(readout: Fields, fading: float, outcome: int) -> tuple[float, float]:
    """The outcome's chance is base + slope × flip, on a fringe that keeps exp(−fading)."""
    contrast = readout.bright - readout.dark
    slope = contrast * math.exp(-fading)
    base = readout.dark + (contrast - slope) / 2
    return (base, slope) if outcome else (1 - base, -slope)


@compiled
def learn_readout(readout: Fields, surprise: float, ones: float, flip: float) -> None:
    """Regress the outcome on the flip, with a Kalman filter over the two levels.

    `surprise` is the outcome less `ones`, its predicted mean.
    """
    dark = (1 - flip) * readout.dark_variance + flip * readout.covariance
    bright = (1 - flip) * readout.covariance + flip * readout.bright_variance
    total = (1 - flip) * dark + flip * bright + ones * (1 - ones)
    readout.covariance -= dark * bright / total
    if readout.dark_variance:
        readout.dark_variance += _READOUT_DRIFT - dark**2 / total
        level = readout.dark + dark * surprise / total
        readout.dark = max(min(level, readout.bright - _LEAST_CONTRAST), _LEAST_ERROR)
    if readout.bright_variance:
        readout.bright_variance += _READOUT_DRIFT - bright**2 / total
        level = readout.bright + bright * surprise / total
        readout.bright = min(max(level, readout.dark + _LEAST_CONTRAST), 1 - _LEAST_ERROR)


@compiled
def learn_sharpness(sharpness: Fields, surprise: float, ones: float, slope: float) -> None:
    """A near check reads the edge's shoulder. `slope` is d ones / d sharpness."""
    _learn(sharpness, surprise, ones, slope)
    sharpness.value = min(max(sharpness.value, -_MOST_SHARPNESS), _MOST_SHARPNESS)
    sharpness.variance += _SHARPNESS_DRIFT


@compiled
def learn_dephasing(
    dephasing: Fields, readout: Fields, outcome: int, ones: float, wait: float
) -> None:
    """A crest probe reads the fringe's height, which falls as exp(−dephasing × wait)."""
    _learn(dephasing, outcome - ones, ones, -wait * (ones - (readout.dark + readout.bright) / 2))
    dephasing.value = min(max(dephasing.value, 0.0), _MOST_DEPHASING)
    dephasing.variance += (0.01 * (0.3 + dephasing.value)) ** 2  # about 1 % a crest


@compiled
def _learn(number: Fields, surprise: float, ones: float, slope: float) -> None:
    gain = number.variance * slope / (number.variance * slope**2 + ones * (1 - ones))
    number.value += gain * surprise
    number.variance *= 1 - gain * slope


@compiled
def choose_ramsey(memory: Fields, estimate: float) -> int:
    """The Ramsey probe to play next, or 0 if it is the turn of an ATM probe."""
    if memory.history.unsettled:  # A tone yet to be found could slip a fringe in every cycle.
        return 0
    mass, mean, variance = moments(memory.belief, estimate, _CORE)
    rate = jump_rate(memory.belief)
    blind = min(_BLIND_SHOTS * (_AT_JUMP_RATE / rate) ** 0.25, _MOST_BLIND_SHOTS)
    if not memory.kalman.tones:  # Between sparse shots, a tone that wanders would slip a fringe.
        blind *= 1 + memory.paused
    # Lopsided ATM outcomes may mean a lost qubit, and the lock test then needs every shot.
    if 1 - mass > blind * rate or not 0.2 < memory.ones < 0.8:
        return 0
    # Belief on a neighbouring fringe widens this, and so calls for a shorter wait.
    variance += (mean - estimate) ** 2
    best, most = 0, 0.0
    for rung in range(memory.setup.rungs):
        wait = memory.setup.waits[rung]
        fading = 2 * memory.blur.value * wait + _FRINGE_CAUTION * wait**2 * variance
        information = wait**2 * math.exp(-fading)
        if information > most:
            best, most = FIRST_RAMSEY + PER_WAIT * rung, information
    # One shot in 8 reads a crest until 200 have given its height, and one in 64 from then on.
    if best and memory.crest_shots < min(memory.shots // 8, 200 + memory.shots // 64):
        return best + CREST
    if most < _LEAST_ADVANTAGE * 4 / (CELLS_PER_S**2 + 2 * math.pi * variance):
        return 0
    return best + (FLANK if memory.ramsey_shots % 2 else OTHER_FLANK)
