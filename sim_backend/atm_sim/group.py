"""Several simulated qubits on one clock."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from atm_sim.backend import CompiledSimulator, SteppedSimulator
from atm_sim.clock import MAX_LAG_S
from atm_sim.noise import CHUNK
from atm_sim.qubit import SimulatedQubit
from atm_tracker.backends.group import BackendGroup
from atm_tracker.backends.seam import Options
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, seconds
from atm_tracker.config import Config
from atm_tracker.config.group import errors_prefixed, take_turns

_PACED_ROUND_S = 0.05
_SHORT_ROUND_SHOTS = 1024  # in the exact mode, and where neighbours have to know of each other


class SimulatedGroup(BackendGroup):
    """In a round, every qubit plays up to the same time. Those that take turns interleave."""

    def __init__(self, qubits: Mapping[str, Config], options: Options) -> None:
        self._real_time, self._origin_s = options.real_time, math.nan
        self._members: dict[str, CompiledSimulator | SteppedSimulator] = {}
        for name, config in qubits.items():
            with errors_prefixed(name):
                qubit = SimulatedQubit(config, options.seed, options.duration_s)
            kind = SteppedSimulator if qubit.sim.mode == "exact" else CompiledSimulator
            self._members[name] = kind(config, replace(options, real_time=False), qubit)
        super().__init__(self._members)
        for names in take_turns(qubits):
            for name, delay_s in zip(names, _delays_s({n: qubits[n] for n in names}), strict=True):
                member = self._members[name]
                member.delay_s = delay_s
                near = (n for n in names if n != name and self.share_line(qubits[name], qubits[n]))
                member.neighbours = [self._members[other] for other in near]
        self._longest_s = min(
            each.clock.period_s
            * (_SHORT_ROUND_SHOTS if each.neighbours or not each.can_take_back else CHUNK)
            for each in self._members.values()
        )
        self._end_s = _PACED_ROUND_S if self._real_time else self._longest_s

    def turn(self, qubit: str) -> int:
        if math.isnan(self._origin_s):
            self._origin_s = time.perf_counter()
        clock = self._members[qubit].clock
        return math.ceil(self._end_s / clock.period_s - 1e-6) - clock.periods

    def end_round(self, shots: int) -> None:
        reached_s = max(each.clock.now_s for each in self._members.values())
        now_s = self._end_s if self._real_time else min(reached_s, self._end_s)
        if self._real_time and time.perf_counter() - self._origin_s > now_s + MAX_LAG_S:
            now_s = time.perf_counter() - self._origin_s
        for each in self._members.values():
            if (behind := math.ceil(now_s / each.clock.period_s - 1e-6) - each.clock.periods) > 0:
                # Make its noise now. All at once after a long hold, that would stop the others.
                each.clock.advance(behind)
                if each.clock.now_s <= each.qubit.end_s:
                    each.larmor_hz = float(each.qubit.larmor_hz(np.array([each.clock.now_s]))[0])
        self._end_s = now_s + self._longest_s
        if self._real_time:
            wall_s = time.perf_counter() - self._origin_s if self._origin_s > 0 else now_s
            self._end_s = max(now_s + _PACED_ROUND_S, min(wall_s, self._end_s))
            time.sleep(max(self._end_s - wall_s, 0))
        else:
            super().end_round(shots)


def _delays_s(qubits: Mapping[str, Config]) -> list[float]:
    """When each one's shot starts in the period. The time to spare is shared out evenly."""
    configs, names = list(qubits.values()), " and ".join(qubits)
    if len(rates_hz := {config.loop.shot_rate_hz for config in configs}) > 1:
        raise InputError(
            f"{names}: loop.shot_rate: {' and '.join(map(hz, sorted(rates_hz)))} must be the same, "
            "as these qubits take turns shot by shot."
        )
    pulses_s, period_s = [config.pulse.duration_s for config in configs], 1 / rates_hz.pop()
    if (spare_s := period_s - sum(pulses_s)) < -1e-9 * period_s:
        raise InputError(
            f"{names}: loop.shot_rate: these qubits take turns, and their pulses need "
            f"{seconds(sum(pulses_s))} together. The rate can be {hz(1 / sum(pulses_s))} at most."
        )
    return [sum(pulses_s[:turn]) + turn * spare_s / len(configs) for turn in range(len(configs))]
