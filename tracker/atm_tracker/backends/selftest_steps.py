"""The self-test's steps that need only the interface, so that they suit any back end."""

import time
from collections.abc import Collection
from contextlib import ExitStack, closing

import numpy as np

from atm_tracker.backends.controller import controller_for
from atm_tracker.backends.received import BlockCheck
from atm_tracker.backends.seam import Backend, Block, Options, open_backend
from atm_tracker.backends.selftest import Found, Step, Steps
from atm_tracker.base.errors import BackendError
from atm_tracker.base.plugins import load_plugin, plugins
from atm_tracker.base.units import hz, seconds
from atm_tracker.config import Config
from atm_tracker.control.base import Controller
from atm_tracker.control.build import build_dwell

_EDGE_SHOTS, _ROUND_TRIPS = 2, 5


class CommonSteps:
    """A method for each step. `connect` sets `backend`, and `close` closes it."""

    backend: Backend
    controller: Controller

    def __init__(self, config: Config, options: Options) -> None:
        self._config, self._options = config, options
        self.expected: Collection[str] = ()
        """The back end's warnings that other steps report."""
        self._notes: list[str] = []
        self._shots = min(max(round(config.loop.shot_rate_hz / 2), 16), 2000)

    def connect(self) -> Step:
        def check() -> str:
            self.backend = open_backend(self._config, self._options)
            return f"opened the back end {self._config.backend.kind!r}"

        remedy = "Check the addresses, the cables, and that no other program has the instruments."
        return Step("connect", check, remedy, essential=True)

    def load(self) -> Step:
        def check() -> str:
            self.controller = controller_for(self._config, self.backend)
            return f"it took the controller and its {len(self.controller.probes)} probes"

        remedy = "Change the key or the instrument's setting that the message names."
        return Step("load", check, remedy, essential=True)

    def band(self) -> Step:
        grid = self.backend.grid if hasattr(self, "backend") else None
        ends = " and ".join(hz(grid.to_hz(end), 12) for end in (0, grid.top)) if grid else ""

        def check() -> Found:
            still = build_dwell(self._config, self.backend.grid)
            for end in (0, self.backend.grid.top):
                self._replayed(still, end, _EDGE_SHOTS)
            return Found(f"played at {ends}", warning=self._mishaps())

        remedy = "Set loop.band to what the instruments can play."
        return Step("band", check, remedy, f"{_EDGE_SHOTS} probes at each of {ends}")

    def replay(self) -> Step:
        def check() -> Found:
            blocks = self._replayed(self.controller, self._start(), self._shots)
            ones = float(np.concatenate([block.outcome for block in blocks]).mean())
            text = f"{self._shots} shots agree with the replay; {ones:.0%} of them read 1"
            return Found(text, {"shots": self._shots, "share_of_ones": ones}, self._mishaps())

        remedy = "Do not track with this setup: its record would be wrong. Send us the report."
        return Step("replay", check, remedy, f"{self._shots} probes, steered within loop.band")

    def timing(self) -> Step:
        def check() -> Found:
            blocks = self.shots(self._shots)
            times_s = np.concatenate([block.time_s for block in blocks])
            period_s, trips_s = float(np.median(np.diff(times_s))), []
            for _ in range(_ROUND_TRIPS):
                began_s = time.perf_counter()
                self.shots(1)
                trips_s.append(time.perf_counter() - began_s)
            trip_s, rate_hz = float(np.median(trips_s)), self._config.loop.shot_rate_hz
            slow = (
                f"That is {hz(1 / period_s, 3)}, and loop.shot_rate is {hz(rate_hz)}. "
                "Check that the qubit drifts slowly enough for the real rate."
            )
            return Found(
                f"a shot every {seconds(period_s, 3)}; a lone shot's round trip takes "
                f"{seconds(trip_s, 3)}",
                {"shot_period_s": period_s, "round_trip_s": trip_s},
                self._mishaps(slow if period_s * rate_hz > 1.5 else ""),
            )

        remedy = "Check the connection, and the triggers between the instruments."
        return Step("timing", check, remedy, f"{self._shots + _ROUND_TRIPS} probes at loop.carrier")

    def close(self) -> None:
        if hasattr(self, "backend"):
            self.backend.close()

    def _mishaps(self, *more: str) -> str:
        """What the back end has warned of since the last call, one a line."""
        notes, self._notes = dict.fromkeys([*self._notes, *more]), []
        return "\n".join(filter(None, notes))

    def _start(self) -> int:
        return self.backend.grid.to_carrier(self._config.loop.carrier_hz)

    def shots(self, count: int) -> list[Block]:
        """For a step of a back end's own: play this many shots at `loop.carrier`."""
        return self._replayed(build_dwell(self._config, self.backend.grid), self._start(), count)

    def _replayed(self, controller: Controller, carrier: int, shots: int) -> list[Block]:
        """Play shots, and check each against what the host makes of the outcomes before it."""
        backend, state, blocks, done = self.backend, controller.start(carrier), [], 0
        check = BlockCheck(backend, self._config.loop.shot_rate_hz)
        with closing(controller.shots(state.copy())) as replay, ExitStack() as afterwards:
            afterwards.callback(backend.drain)
            wanted = next(replay)[:2]
            while done < shots:
                asked = min(shots - done, backend.block_shots)
                block, state = backend.run(controller, state, asked)
                self._notes += [note for note in block.notes if note not in self.expected]
                block = check.passed(block, len(controller.probes))
                columns = (block.carrier.tolist(), block.probe.tolist(), block.outcome.tolist())
                for played, probe, outcome in zip(*columns, strict=True):
                    if (played, probe) != wanted:
                        raise BackendError(
                            f"shot {done} played probe {probe} at "
                            f"{hz(backend.grid.to_hz(played), 12)}, and the replay has probe "
                            f"{wanted[1]} at {hz(backend.grid.to_hz(wanted[0]), 12)}"
                        )
                    wanted, done = replay.send(outcome)[:2], done + 1
                blocks.append(block)
        return blocks


def steps_for(config: Config, options: Options) -> Steps:
    """The steps that the configured back end supplies, or else the common ones."""
    kind = config.backend.kind
    if kind not in plugins("selftests"):
        return _common_steps(config, options)
    with load_plugin("selftests", kind) as make:
        steps: Steps = make(config, options)
    return steps


def _common_steps(config: Config, options: Options) -> Steps:
    with closing(CommonSteps(config, options)) as common:
        for step in (common.connect, common.load, common.band, common.replay, common.timing):
            yield step()
