"""Who takes part. Those with a gain get the best one in hindsight, and `tuned` never does."""

import math
from collections.abc import Callable, Sequence

from atm_sim.compare import peers
from atm_sim.compare.trial import Played, Trial
from atm_sim.compare.tuning import minimise
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, seconds
from atm_tracker.control import rules
from atm_tracker.control.real_time import RealTimeController
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.ramsey import RamseyPulse

Entry = tuple[Played, dict[str, float]]
"""What was played, and the settings that tuning chose."""
PAPER_WAIT_S = 0.5e-6
TUNING_SHOTS = 300_000


def _in_hindsight(play: Callable[..., Played], **ladders: Sequence[float]) -> Entry:
    def settings(point: Sequence[int]) -> dict[str, float]:
        return {name: ladders[name][rung] for name, rung in zip(ladders, point, strict=True)}

    sizes = [len(ladder) for ladder in ladders.values()]
    best = settings(minimise(lambda point: play(**settings(point)).rms_hz, sizes))
    return play(**best), best


def _ladder(low: float, high: float, per_octave: int) -> list[float]:
    """Ascending, up to `high` exactly."""
    rungs = max(math.floor(per_octave * math.log2(high / low)), 0)
    return [high * 2 ** (-rung / per_octave) for rung in range(rungs, -1, -1)]


def _gains_hz(trial: Trial, per_octave: int = 4) -> list[float]:
    """From S/1024 to 2 S, on the grid."""
    step_hz, top = trial.grid.step_hz, trial.grid.top
    wanted_hz = _ladder(trial.sensitivity_hz / 1024, 2 * trial.sensitivity_hz, per_octave)
    steps = {min(max(round(gain_hz / step_hz), 1), top) for gain_hz in wanted_hz}
    return [count * step_hz for count in sorted(steps)]


def ramsey_waits_s(pulse: Probe) -> list[float]:
    """From a quarter of a Rabi period until the Ramsey probe is as long as the configured pulse.

    The rest of the shot period belongs to the readout, whatever the method.
    """
    longest_s = pulse.duration_s - 1 / (2 * pulse.peak_hz)
    if longest_s <= 0:
        raise InputError(
            f"controllers: two π/2 pulses do not fit into the pulse's {seconds(pulse.duration_s)}. "
            "Name the controllers to compare, and leave out those with Ramsey probes."
        )
    return _ladder(max(1 / (4 * pulse.peak_hz), longest_s / 2048), longest_s, 4)


def _flank(trial: Trial, wait_s: float) -> RamseyPulse:
    return RamseyPulse(wait_s=wait_s, rabi_hz=trial.pulse.peak_hz)


def _stepping(trial: Trial, probe: Probe, gain_hz: float, order: str) -> Played:
    rule = rules.Rule(rules.fixed, settings={"gain": round(gain_hz / trial.grid.step_hz)})
    return trial.play(RealTimeController(rule, trial.grid, probe, order))


def _fixed_gain(trial: Trial, order: str) -> Entry:
    def play(gain_hz: float) -> Played:
        return _stepping(trial, trial.pulse, gain_hz, order)

    return _in_hindsight(play, gain_hz=_gains_hz(trial))


def _fixed(trial: Trial) -> Entry:
    _, tuned = _fixed_gain(trial, trial.config.loop.probes)
    return trial.track({"kind": "fixed", "gain": hz(tuned["gain_hz"], None)}), tuned


def _binary_search(trial: Trial) -> Entry:
    """With the config's limits, on the grid."""
    section, step_hz = trial.config.controller, trial.grid.step_hz
    limits_hz = {"min_gain": section.min_gain_hz, "max_gain": section.max_gain_hz}
    limits = {key: hz(max(round(v / step_hz), 1) * step_hz, None) for key, v in limits_hz.items()}
    return trial.track({"kind": "binary-search", **limits}), {}


def _ramsey(trial: Trial, waits_s: Sequence[float]) -> Entry:
    def play(wait_s: float, gain_hz: float) -> Played:
        return _stepping(trial, _flank(trial, wait_s), gain_hz, "mirrored")

    return _in_hindsight(play, wait_s=waits_s, gain_hz=_gains_hz(trial, 3))


def best_ramsey(trial: Trial, longest_s: float) -> Entry | None:
    """Ramsey at its best wait up to `longest_s`, and its best gain. None if no wait is so short."""
    waits_s = [wait_s for wait_s in ramsey_waits_s(trial.pulse) if wait_s <= longest_s]
    return _ramsey(trial, waits_s) if waits_s else None


def other_seed(seed: int) -> int:
    """`tune` measures another draw of the noise, so it has no hindsight."""
    return int((seed + 2**62) % 2**63)


def _tuned(trial: Trial) -> Entry:
    from atm_sim.tuning import tune  # which is built on this package

    found = tune(trial.config, shots=TUNING_SHOTS, seed=other_seed(trial.seed)).chosen
    return trial.track(found.controller, found.pulse), {}


def _two_point(trial: Trial) -> Entry:
    def play(wait_s: float, shots: int, gain: float) -> Played:
        return trial.play(peers.two_point(trial.grid, _flank(trial, wait_s), shots, gain))

    counts = [4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256]
    return _in_hindsight(
        play, wait_s=ramsey_waits_s(trial.pulse)[::-2][::-1], shots=counts, gain=_ladder(0.15, 1, 2)
    )


def _berritta(trial: Trial) -> Entry:
    """Its wait scales with its belief, so without a cap it slips fringes at any widening."""
    waits_s = ramsey_waits_s(trial.pulse)

    def play(widening_hz: float, max_wait_s: float) -> Played:
        flanks = [_flank(trial, wait_s) for wait_s in waits_s if wait_s <= max_wait_s]
        return trial.play(peers.frequency_binary_search(trial.grid, flanks, trial.sim, widening_hz))

    widenings_hz = _ladder(trial.sensitivity_hz / 1024, trial.sensitivity_hz, 2)
    return _in_hindsight(play, widening_hz=widenings_hz, max_wait_s=waits_s)


CONTENDERS: dict[str, Callable[[Trial], Entry]] = {
    "untracked": lambda trial: (trial.untracked(), {}),
    "configured": lambda trial: (trial.track(trial.config.resolved()["controller"]), {}),
    "tuned": _tuned,
    "auto": lambda trial: (trial.track({"kind": "auto"}), {}),
    "bayes": lambda trial: (trial.track({"kind": "bayes"}), {}),
    "bayes-atm": lambda trial: (trial.track({"kind": "bayes", "ramsey": False}), {}),
    "binary-search": _binary_search,
    "fixed": _fixed,
    "paper": lambda trial: _fixed_gain(trial, "single"),
    "ramsey": lambda trial: _ramsey(trial, [min(PAPER_WAIT_S, ramsey_waits_s(trial.pulse)[-1])]),
    "ramsey-best": lambda trial: _ramsey(trial, ramsey_waits_s(trial.pulse)),
    "two-point": _two_point,
    "berritta": _berritta,
}
