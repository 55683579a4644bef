"""From the chance of a flip to the chance of reading 1, as the readout changes in time."""

import numpy as np

from atm_sim.config import Dead, Degraded, Recovered, SimSection
from atm_tracker.base.arrays import Floats

_DEAD_ONES = (0.4, 0.6)  # balanced enough to pass for a lock, which is what makes it dangerous
_ROUNDING = 1 - 1e-12  # a shot at a change's very time sees the change


class Readout:
    """The chance of reading 1 without a flip and with one. Both are piecewise linear in time."""

    def __init__(self, sim: SimSection, rng: np.random.Generator) -> None:
        sound = (sim.false_up, 1 - sim.false_down)
        times_s, levels = [0.0], [sound]
        for change in sim.readout:
            match change:
                case Degraded():
                    reached = (change.false_up, 1 - change.false_down)
                case Dead():
                    ones = rng.uniform(*_DEAD_ONES) if change.ones is None else change.ones
                    reached = (ones, ones)
                case Recovered():
                    reached = sound
            times_s += [change.time_s * _ROUNDING, (change.time_s + change.fade_s) * _ROUNDING]
            levels += [levels[-1], reached]
        down, up = 1 - np.array(levels).T if sim.inverted_readout else np.array(levels).T
        # A spin that starts up is flipped down, so the two levels mix.
        mixed = sim.init_error * (up - down)
        self._times_s = np.maximum.accumulate(times_s)
        self._unflipped, self._flipped = down + mixed, up - mixed

    def levels(self, time_s: Floats) -> tuple[Floats, Floats]:
        """Both chances at ascending times. Where the readout is steady, one entry serves all."""
        if not len(time_s):
            return time_s, time_s
        if len(self._times_s) == 1:
            return self._unflipped, self._flipped
        before, last = self._times_s.searchsorted((time_s[0], time_s[-1]), "right") - 1
        if before == last and (last % 2 == 0):  # changes start at the odd entries
            return self._unflipped[last : last + 1], self._flipped[last : last + 1]
        return (
            np.interp(time_s, self._times_s, self._unflipped),
            np.interp(time_s, self._times_s, self._flipped),
        )
