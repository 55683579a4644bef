"""The self-test's steps for a back end that closes the loop on a sequencer.

Such a back end replays every outcome, and raises where the sequencer ends up elsewhere. Its time
stamps count nominal periods, so the steps here time the shots by the host's clock.
"""

from typing import NamedTuple

import numpy as np

from atm_drivers.sequencer.run_ahead import RunAheadBackend
from atm_tracker.driver_api import (
    Bytes,
    CommonSteps,
    Controller,
    Failed,
    Floats,
    Found,
    Skipped,
    Step,
    build_dwell,
    hz,
    seconds,
)

_FEW_SHOTS, _ATTEMPTS, _EXCHANGES = 2, 3, 21
_LONG_RUN_S, _TIMED_S = 0.5, 2.0
_SPARE_SHOTS = 100_000
_PERIOD_TOLERANCE, _LEAST_DUTY_CYCLE = 0.005, 0.95


class Played(NamedTuple):
    outcome: Bytes
    time_s: Floats
    paused: bool
    elapsed_s: float
    """By the host's clock, from before the start to after the stop."""


class SequencerSteps(CommonSteps):
    """In their order: connect, load, first_shots, band, replay, round_trip and period.

    A vendor's subclass may override `exchange`, `read_back` and `gap_free`.
    """

    backend: RunAheadBackend

    @property
    def gap_free(self) -> bool:
        """Whether the config asks for no pause between the shots."""
        return True

    def now_s(self) -> float:
        return self.backend.clock.now_s()

    def exchange(self) -> None:
        """The least that waits for an answer from the instrument."""
        self.dwell(self._start(), 1)

    def read_back(self, carrier: int) -> bool:
        """Whether the instrument confirms the frequency just played. Raises if it tells another."""
        return False

    def play(
        self, controller: Controller, carrier: int, shots: int, cut_off: bool = False
    ) -> Played:
        """At least `shots` shots, after which the sequencer is stopped.

        With `cut_off` it is asked for more, so that it cannot end before the host notices.
        """
        spare = _SPARE_SHOTS if cut_off else 0
        state, blocks, began_s = controller.start(carrier), [], self.now_s()
        starts = self.backend.starts
        while shots > 0:
            block, state = self.backend.run(controller, state, shots + spare)
            blocks.append(block)
            shots -= len(block)
        if last := self.backend.drain():
            blocks.append(last[0])
        return Played(
            np.concatenate([block.outcome for block in blocks]),
            np.concatenate([block.time_s for block in blocks]),
            self.backend.starts > starts + 1,
            self.now_s() - began_s,
        )

    def dwell(self, carrier: int, shots: int = _FEW_SHOTS) -> Played:
        return self.play(build_dwell(self._config, self.backend.grid), carrier, shots)

    def first_shots(self) -> Step:
        def check() -> str:
            self.dwell(self._start())
            return "the sequencer starts, reports its outcomes and stops"

        remedy = "Stop any other program that uses the channel, and look for errors in its log."
        return Step("first shots", check, remedy, "a few probes at loop.carrier", essential=True)

    def band(self) -> Step:
        def check() -> str:
            grid, confirmed = self.backend.grid, []
            for end in (0, grid.top):
                self.dwell(end)
                confirmed.append(self.read_back(end))
            return f"played at {hz(grid.low_hz, 12)} and {hz(grid.to_hz(grid.top), 12)}; " + (
                "the instrument confirms both"
                if all(confirmed)
                else "it does not report them back, so only a spectrum analyser can confirm them"
            )

        remedy = "Look at both ends on a spectrum analyser. Try a coarser loop.resolution."
        return Step("band", check, remedy, "a few probes at each end of loop.band", essential=True)

    def replay(self) -> Step:
        def check() -> Found:
            starts = (self._start(), 0, self.backend.grid.top)  # The ends try the band's limits.
            runs = [self.play(self.controller, start, self._long_run // 3) for start in starts]
            outcome = np.concatenate([run.outcome for run in runs])
            return Found(
                f"the sequencer agrees with the Python rule over {len(outcome):,} shots; "
                f"{outcome.mean():.0%} of them read 1",
                {"shots": len(outcome), "share_of_ones": float(outcome.mean())},
            )

        remedy = "Do not track with this setup: its record would be wrong. Send us the report."
        return Step("replay", check, remedy, self._steered, essential=True)

    def round_trip(self) -> Step:
        remedy = (
            "Connect the instrument to this PC directly, close other programs that use it, or "
            "lower loop.shot_rate."
        )

        def check() -> Found:
            trips_s = []
            for _ in range(_EXCHANGES):
                began_s = self.now_s()
                self.exchange()
                trips_s.append(self.now_s() - began_s)
            run = self.play(self.controller, self._start(), self._long_run)
            played_s = (len(run.time_s) - 1) * self._period_s
            duty = played_s / float(np.ptp(run.time_s)) if run.paused else 1.0
            trip_s = float(np.median(trips_s))
            text = (
                f"{seconds(trip_s, 3)}, and at most {seconds(max(trips_s), 3)}; "
                f"the sequencer plays {duty:.1%} of the time"
            )
            if self.gap_free and duty < _LEAST_DUTY_CYCLE:
                raise Failed(f"{text}, since the host cannot keep up", remedy)
            figures = {"round_trip_s": trip_s, "longest_s": max(trips_s), "duty_cycle": duty}
            paused = self.gap_free and run.paused
            return Found(text, figures, f"The shots paused. {remedy}" if paused else "")

        return Step("round trip", check, remedy, self._steered)

    def period(self) -> Step:
        remedy = (
            "The record's time stamps would be wrong. Check the instrument's clock, look at the "
            "marker on a scope, and send us the report."
        )

        def check() -> Found:
            text = ""
            # A busy host can spoil one attempt.
            for period_s, error_s in filter(None, (self._timed_period() for _ in range(_ATTEMPTS))):
                text = f"a shot every {seconds(period_s, 4)} ± {seconds(error_s, 2)}"
                if abs(period_s - self._period_s) <= error_s + _PERIOD_TOLERANCE * self._period_s:
                    figures = {"shot_period_s": period_s, "shot_period_error_s": error_s}
                    sooner = ", or sooner: the host asks for a block only when it is due"
                    return Found(text if self.gap_free else text + sooner, figures)
            if not text:
                raise Skipped("the shots pause too often to be timed")
            raise Failed(f"{text}, and loop.shot_rate means {seconds(self._period_s)}", remedy)

        return Step("shot period", check, remedy, self._steered)

    @property
    def _period_s(self) -> float:
        return 1 / self._config.loop.shot_rate_hz

    @property
    def _long_run(self) -> int:
        return max(round(_LONG_RUN_S / self._period_s), 12)

    @property
    def _steered(self) -> str:
        return "probes at loop.shot_rate for a few seconds, anywhere in loop.band"

    def _timed_period(self) -> tuple[float, float] | None:
        """A long run less a lone shot, which takes as long to start and stop. And its error."""
        start, stream = self._start(), self.gap_free
        lone_s = min(self.play(self.controller, start, 1).elapsed_s for _ in range(_ATTEMPTS))
        shots = max(round(_TIMED_S / self._period_s), 12) if stream else self.backend.block_shots
        run = self.play(self.controller, start, shots, cut_off=stream)
        if len(run.time_s) < 2 or run.paused:
            return None
        periods = len(run.time_s) - 1
        # The host learns of the end by asking, and may be late by as much as a lone shot takes.
        return (run.elapsed_s - lone_s) / periods, (lone_s + self._period_s) / periods
