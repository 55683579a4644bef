"""Play pulses and controllers on one draw of a modelled qubit, and rank them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from atm_sim.compare.schedule import Schedule
from atm_sim.compare.trial import Trial
from atm_sim.compare.tuning import minimise
from atm_sim.compare.turns import track_in_turns
from atm_sim.config import SimSection, Telegraph, Tone
from atm_sim.tuning.shapes import DRIVE_TOLERANCE_DB, sharpest, wanted_range_hz
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, seconds
from atm_tracker.config import Config
from atm_tracker.config.controller import MAX_TONES
from atm_tracker.config.pulse import PulseSection
from atm_tracker.pulses.edge import measure_edge

Table = dict[str, Any]
SHOTS = 50_000
_MOST_SHOTS, _JUMPS = 250_000, 16
# The lead that each kind needs over `auto`, which adapts when the noise changes and runs anywhere.
_LEADS = {"fixed": 1.04, "binary-search": 1.04, "bayes": 1.02}
_TONE_LEAD, _KEEP_TONE = 1.01, 1.1


@dataclass(frozen=True)
class Candidate:
    """A `[pulse]` and a `[controller]` table, and their rms error on the model."""

    pulse: Table
    controller: Table
    rms_hz: float

    @property
    def cost(self) -> float:
        lead = _LEADS.get(self.controller["kind"], 1.0)
        return self.rms_hz * lead * _TONE_LEAD ** len(self.controller.get("tones", ()))

    def name_pulse(self) -> str:
        probe = PulseSection.model_validate(self.pulse).probe()
        edge = measure_edge(probe)
        reach_hz = abs(edge.far_edge_hz - edge.lock_offset_hz)
        figures = f"S {hz(edge.sensitivity_hz, 3)}, reach {hz(reach_hz, 2)}"
        return f"{seconds(probe.duration_s, 3)}, {figures}"

    def name_controller(self) -> str:
        table = self.controller
        parts = [table["kind"], table.get("gain")]
        parts.append("without Ramsey probes" if table.get("ramsey") is False else None)
        count = len(table.get("tones", ()))
        parts.append(f"with {count} tone{'s' * (count > 1)}" if count else None)
        return " ".join(filter(None, parts))


@dataclass(frozen=True)
class Abilities:
    """What a back end can run."""

    bayes: bool
    ramsey: bool
    tones: bool
    other_pulses: bool


class Chooser:
    """`model` is a config whose `[sim]` was fitted or planned. Nothing here touches a qubit."""

    worth_a_change = 0.97
    """Of the start's error."""

    def __init__(self, model: Config, seed: int = 0) -> None:
        self._model, self._sim = model, model.section(SimSection)
        self._tried: dict[str, Candidate] = {}
        self.tones = _predictable(model)
        jumps_hz = sum(one.rate_hz for one in self._sim.noise if isinstance(one, Telegraph))
        for_jumps = _JUMPS * model.loop.shot_rate_hz / jumps_hz if jumps_hz else math.inf
        shots = SHOTS if for_jumps > 10 * _MOST_SHOTS else max(SHOTS, min(for_jumps, _MOST_SHOTS))
        # Tones take some tens of thousands of shots to learn, and a run lasts for days.
        self._learning = SHOTS if self.tones else 0
        self.trial = Trial.on(model, seed, round(shots) + self._learning)

    def score(self, pulse: Table, controller: Table) -> Candidate:
        """A candidate that the config refuses has an infinite error."""
        if (key := repr((pulse, controller))) not in self._tried:
            try:
                rms_hz = self._rms_hz(pulse, controller)
            except InputError:
                rms_hz = math.inf
            self._tried[key] = Candidate(pulse, controller, rms_hz)
        return self._tried[key]

    def ranking(self) -> list[Candidate]:
        """All that were scored, the best first."""
        return sorted((c for c in self._tried.values() if math.isfinite(c.rms_hz)), key=self._cost)

    def better_than(self, start: Candidate) -> list[Candidate]:
        """Those that are worth a change, the best first."""
        return [one for one in self.ranking() if one.rms_hz < self.worth_a_change * start.rms_hz]

    def try_tones(self, pulse: Table) -> Candidate:
        """The best of `auto` with no tone, with the largest, with the two largest, and so on."""
        counts = range(len(self.tones) + 1)
        return _best_first([self.score(pulse, _auto(self.tones[:n])) for n in counts])[0]

    def explore(self, start: Table, longest_s: float, able: Abilities) -> None:
        """Score pulses with `auto`, and then the other controllers on the best of them."""
        tones = self.tones if able.tones else []

        def with_auto(pulse: Table) -> Candidate:
            return self.score(pulse, _auto(tones))

        designed = self._designed(longest_s, with_auto) if able.other_pulses else []
        best = _best_first([*designed, with_auto(start)])[0].pulse
        tones = self.try_tones(best).controller.get("tones", []) if tones else []
        self._try_other_rules(best, tones)
        jumps = largest_jump_hz(self._sim)
        if able.bayes:
            # Its Ramsey probes may be as long as the pulse, so the longest pulse has a chance too.
            # And it follows a jump further with a blunt one.
            longest = [one.pulse for one in designed[:1] if able.ramsey]
            for pulse in [best, *longest, *([start] if jumps else [])]:
                self.score(pulse, self._bayes(pulse, ramsey=able.ramsey))
            if able.ramsey and (jumps or self._sim.drive_error_db):
                self.score(best, self._bayes(best, ramsey=False))

    def _rms_hz(self, pulse: Table, controller: Table) -> float:
        error_hz = self.trial.track(controller, pulse).error_hz[self._learning :]
        return float(np.sqrt(np.square(error_hz).mean()))

    def _cost(self, candidate: Candidate) -> float:
        return candidate.cost

    def _try_other_rules(self, pulse: Table, tones: list[str]) -> None:
        self._try_fixed(pulse, tones)
        if largest_jump_hz(self._sim):
            self._try_binary_search(pulse)

    def _bayes(self, pulse: Table, *, ramsey: bool) -> Table:
        """The readout's errors are left to be learned, since they drift."""
        table: Table = {"kind": "bayes"} | ({} if ramsey else {"ramsey": False})
        t2_s, duration_s = self._sim.t2_s, PulseSection.model_validate(pulse).duration_s
        return table | ({"t2": seconds(t2_s)} if t2_s and t2_s > duration_s / 3.9 else {})

    def _designed(self, longest_s: float, score: Callable[[Table], Candidate]) -> list[Candidate]:
        """Halve the duration for as long as that helps. The Rabi frequency stays as it is."""
        sim, rabi_hz = self._sim, self._model.pulse.rabi_hz
        jump_hz, off_db = largest_jump_hz(sim), abs(sim.drive_error_db)
        tolerances_db = {max(DRIVE_TOLERANCE_DB, db) for db in (off_db / 2, off_db)}
        found: list[Candidate] = []
        for halvings in range(5):
            duration_s = longest_s / 2**halvings
            range_hz = wanted_range_hz(duration_s, rabi_hz, jump_hz)
            pulses = [
                sharpest(duration_s, rabi_hz, range_hz, None, sim.t2_s, tolerance_db)
                for tolerance_db in sorted(tolerances_db)
            ]
            before_hz = min((one.rms_hz for one in found), default=math.inf)
            found += (scored := [score(pulse) for pulse in pulses if pulse])
            if found and min((one.rms_hz for one in scored), default=math.inf) > 0.97 * before_hz:
                break
        return found

    def _gain(self, pulse: Table, share: float) -> str:
        """This share of the pulse's S, on the grid."""
        edge = measure_edge(PulseSection.model_validate(pulse).probe())
        step_hz = self.trial.grid.step_hz
        wanted_hz = float(f"{share * edge.sensitivity_hz:.2g}")
        return hz(max(round(wanted_hz / step_hz), 1) * step_hz, None)

    def _try_fixed(self, pulse: Table, tones: list[str]) -> None:
        def rms_hz(point: Sequence[int]) -> float:
            table = _auto(tones) | {
                "kind": "fixed",
                "gain": self._gain(pulse, 2 ** (-point[0] / 2)),
            }
            return self.score(pulse, table).rms_hz

        minimise(rms_hz, [19])

    def _try_binary_search(self, pulse: Table) -> None:
        for least in (1 / 40, 1 / 15):
            gains = {"min_gain": self._gain(pulse, least), "max_gain": self._gain(pulse, 2)}
            self.score(pulse, {"kind": "binary-search", **gains})


class TurnChooser(Chooser):
    """Judges by the forecast's error at the user's shots. All candidates get the same turns."""

    worth_a_change = 0.95  # A run of turns has fewer shots, and so more scatter.

    def __init__(self, model: Config, schedule: Schedule) -> None:
        super().__init__(model)
        self.turns, self.unbroken = schedule.turns(model), Chooser(model)

    def better_than(self, start: Candidate) -> list[Candidate]:
        """A lucky run must not cost the rule its tones."""
        return [one for one in super().better_than(start) if self._cost(one) < self._cost(start)]

    def try_tones(self, pulse: Table) -> Candidate:
        """The forecast finds tones by itself. The rule needs them as it does with no breaks."""
        self.tones = self.unbroken.try_tones(pulse).controller.get("tones", [])
        return self.score(pulse, _auto(self.tones))

    def explore(self, start: Table, longest_s: float, able: Abilities) -> None:
        self.tones = self.unbroken.try_tones(start).controller.get("tones", [])
        # bayes names no tones, and the forecast cannot find in short turns one that it has missed.
        super().explore(start, longest_s, replace(able, bayes=able.bayes and not self.tones))

    def _rms_hz(self, pulse: Table, controller: Table) -> float:
        config = self._model.replace({"pulse": pulse, "controller": controller})
        return track_in_turns(config, self.turns, 0).rms_hz

    def _cost(self, candidate: Candidate) -> float:
        missing = len(self.tones) - len(candidate.controller.get("tones", ()))
        if candidate.controller["kind"] == "auto":
            return candidate.rms_hz * _KEEP_TONE**missing
        return candidate.cost

    def _try_other_rules(self, pulse: Table, tones: list[str]) -> None:
        """Only `auto` suits its first steps to a pause. A sequencer may need fewer tones."""
        for count in {0, len(tones) // 2}:
            self.score(pulse, _auto(tones[:count]))


def poor_contrast(contrast: float) -> float | None:
    """The value for `lock.contrast`, where the lock needs to be told."""
    return round(contrast, 2) if 0.2 <= contrast < 0.6 else None


def largest_jump_hz(sim: SimSection) -> float:
    sizes_hz = (abs(one.amplitude_hz) for one in sim.noise if isinstance(one, Telegraph))
    return max(sizes_hz, default=0.0)


def _predictable(model: Config) -> list[str]:
    """The tones that a resonator can take. Those that a loop would lag the most come first."""
    rate_hz = model.loop.shot_rate_hz
    tones = [
        (abs(one.amplitude_hz) * min(one.frequency_hz, rate_hz / 50), one.frequency_hz)
        for one in model.section(SimSection).noise
        if isinstance(one, Tone) and rate_hz / 1e5 <= one.frequency_hz <= rate_hz / 6
    ]
    listed = dict.fromkeys(hz(frequency_hz, 7) for _, frequency_hz in sorted(tones, reverse=True))
    return list(listed)[:MAX_TONES]


def _auto(tones: list[str]) -> Table:
    return {"kind": "auto"} | ({"tones": tones} if tones else {})


def _best_first(candidates: list[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda one: one.cost)
