"""Fit the noise and the jumps together, as each would pass for the other."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from atm_tracker.analysis.kalman.filter import Inputs
from atm_tracker.analysis.kalman.process import read_inputs
from atm_tracker.analysis.turns.jumps import Step, find_steps, sizes_of, step_sizes_hz, with_steps
from atm_tracker.analysis.turns.lines import missed_tone_hz, tuned, values_hz, with_aliases
from atm_tracker.analysis.turns.model import Model, learn
from atm_tracker.analysis.turns.pauses import Pauses
from atm_tracker.pulses.probe import Probe
from atm_tracker.record.run import Run

_MISSED_TONES, _ROUNDS = 3, 4
_NEW_NATS = 15.0
_CALMER = 0.25  # of the noise's power, for a first look at jumps that may hide each other
_HEAVY_TAILS = 4.0  # the 97th percentile over the median, which is 3.2 for a Gaussian


class Fitter:
    """For the shots `run`. Its `inputs` have a free step after each loss."""

    def __init__(
        self, run: Run, inputs: Inputs, pulse: Probe, pauses: Pauses, known_hz: Sequence[float]
    ) -> None:
        self._run, self._inputs, self._pulse, self._known_hz = run, inputs, pulse, known_hz
        self._period_s, self._rate_hz = pauses.period_s, pauses.even_rate_hz()

    def first_model(self) -> Model:
        model, nats = self._learned(self._known_hz)
        for _ in range(_MISSED_TONES):
            inputs = self._inputs._replace(sign=read_inputs(self._run, model.bias).sign)
            if not (tone_hz := missed_tone_hz(model, inputs, self._period_s)):
                break
            other, more = self._learned([tone_hz, *(line.frequency_hz for line in model.lines)])
            if more < nats + _NEW_NATS:
                break
            model, nats = other, more
        if self._rate_hz:
            placed_hz = [one.frequency_hz for one in self._placed(model, []).lines]
            if not np.allclose(placed_hz, [line.frequency_hz for line in model.lines]):
                other, more = self._learned(placed_hz)
                model = other if more > nats - _NEW_NATS else model
        return model

    def with_jumps(self, model: Model) -> tuple[Model, list[Step]]:
        steps = find_steps(model, self._inputs, [])
        if self._inputs.step_hz2.any():  # After each loss, the learner forgot much of the noise.
            model = self._again(model, steps)
        if not steps and not self._has_heavy_tails(model):
            return self._placed(model, steps), steps
        for _ in range(_ROUNDS):
            calm, before = replace(model, diffusions=_CALMER * model.diffusions), len(steps)
            model = self._again(calm, find_steps(calm, self._inputs, steps))
            steps = find_steps(model, self._inputs, steps)
            if len(steps) <= 1.05 * before:
                break
        model = self._again(model, steps)
        return self._placed(model, steps), steps

    def _placed(self, model: Model, steps: list[Step]) -> Model:
        free = with_steps(self._inputs, sizes_of(steps), model.blur_hz)
        return with_aliases(model, free, self._rate_hz, self._known_hz) if self._rate_hz else model

    def _learned(self, expected_hz: Sequence[float]) -> tuple[Model, float]:
        """And its log-likelihood."""
        less_hz, fresh = self._inputs.step_hz.cumsum(), self._inputs.step_hz2
        model = learn(self._run, fresh, less_hz, self._pulse, self._period_s, expected_hz)
        model = tuned(model, self._inputs)
        return model, model.filtered(self._inputs).log_likelihood

    def _again(self, model: Model, steps: list[Step]) -> Model:
        """Learn the noise anew, from what these jumps and the model's tones leave."""
        free = with_steps(self._inputs, sizes_of(steps), model.blur_hz)
        found = model.smoothed(free)[1]
        less_hz = step_sizes_hz(free, found).cumsum()
        less_hz += values_hz(model.lines, free.time_s, found.news)
        # A step has taken up the drift in its wait too, so that wait is cut out.
        cut_s = np.maximum(np.diff(free.time_s, prepend=free.time_s[0]) - self._period_s, 0)
        run = self._run._with(time_s=free.time_s - np.cumsum(cut_s * (free.step_hz2 > 0)))
        new = learn(run, np.zeros(len(run)), less_hz, self._pulse, self._period_s, ())
        return tuned(replace(new, lines=model.lines), free)

    def _has_heavy_tails(self, model: Model) -> bool:
        """In what the qubit did in the longest waits."""
        found, waits_s = model.smoothed(self._inputs)[1], np.diff(self._inputs.time_s)
        at = 1 + np.flatnonzero(waits_s >= max(waits_s.max() / 30, 4 * self._period_s))
        sigmas = found.news[::-1].cumsum()[::-1][at] / np.sqrt(found.firmness[at] + 1e-30)
        if len(at) < 16:
            return False
        median, high = np.quantile(np.abs(sigmas), [0.5, 0.97])
        return bool(high > _HEAVY_TAILS * median)
