"""A user's SeqC that tells the time: its function `atm_advance`, and how the host hears of it.

The ring of `mailbox` then holds entries in place of outcomes, three to a word. An entry is an
outcome, and then the idle periods up to the next shot, which are counted right there to save a
register. The first entry has no shot: it only counts the periods before the first one.
"""

import numpy as np

from atm_drivers.sequencer.shot import Shot
from atm_drivers.sequencer.timekeeping import PENDING, TOLD, lower_timekeeping
from atm_drivers.zurich.mailbox import SHOT, Job
from atm_drivers.zurich.plan import GRANULE, ZurichLayout
from atm_drivers.zurich.translate import Translation, indented
from atm_tracker.driver_api import BackendError, Bytes, Ints, RealTimeController, State, seconds

PER_WORD, IDLE_BITS = 3, 8
LOST = 2**IDLE_BITS - 1
"""In place of the idle periods: they are too many, or an impossible time was told."""
TIMED_ROUNDS, _LEAST_WAIT = 200, 16_000  # of the example


class TimedLines:
    """What a timed program has besides the tracking shot. `followed` is whether it reports."""

    def __init__(self, plan: ZurichLayout, shot: Shot, *, followed: bool) -> None:
        period, unit_s = plan.period_samples, 1 / plan.clock_hz
        self.clock = lower_timekeeping(shot.controller, period, unit_s, reuse=False, flat=True)
        self._followed, self._declared = followed, [*shot.persistent, TOLD, PENDING]
        step = min(5 * period, 2**29) // TIMED_ROUNDS // GRANULE * GRANULE
        self.example_waits = range(_LEAST_WAIT, _LEAST_WAIT + TIMED_ROUNDS * step, step)

    def start(self) -> list[str]:
        first_entry = [f"atm_outcomes = {2 << 1 + IDLE_BITS};", f"atm_phase += {SHOT};"]
        return [f"var atm_pending = {self.clock.first_pending};", *first_entry * self._followed]

    def advance(self, keep: list[str]) -> list[str]:
        clock, followed = self.clock, self._followed
        period = [
            f"atm_pending -= {clock.period};",
            *[f"if ((atm_outcomes & {LOST}) != {LOST}) {{ atm_outcomes += 1; }}"] * followed,
            *Translation(clock.idle, self._declared, "idle").lines,
        ]
        body = [
            *keep,
            *Translation(clock.tell, self._declared, "tell").lines,
            *(f"while (atm_pending >= {clock.period}) {{", *indented(period), "}"),
            *[f"if (atm_pending < 0) {{ atm_outcomes = atm_outcomes | {LOST}; }}"] * followed,
        ]
        return [
            f"// So many samples have passed besides the tracking shots: {clock.allowed}.",
            "// After any other number, atm_pending stays negative, and no more time is counted.",
            *("void atm_advance(var atm_told) {", *indented(body), "}"),
        ]

    def after_shot(self) -> list[str]:
        return [f"atm_outcomes = atm_outcomes << {IDLE_BITS};"] * self._followed

    def example_loop(self, entry: int) -> list[str]:
        waits = self.example_waits
        return [
            f"for (var delay = {waits.start}; delay < {waits.stop}; delay += {waits.step}) {{",
            "  waitWave();",
            "  playZero(delay);  // The sequencer computes meanwhile.",
            "  atm_advance(delay + LENGTH);",
            "  atm_tune();",
            f"  executeTableEntry({entry});",
            "  atm_shot();",
            "}",
        ]


class TimedJob(Job):
    """A followed program that tells the time. It counts entries where `Job` counts shots."""

    per_word, entry_bits = PER_WORD, 1 + IDLE_BITS

    def __init__(self, shot: Shot, controller: RealTimeController, state: State) -> None:
        super().__init__(shot, controller, state, 0, followed=True)
        self.periods = 0
        """Up to the end of the shot in which the last word was handed over."""
        self._idle: list[int] = []
        self._opened = False

    def shots(self, taken: Bytes) -> tuple[Bytes, Ints]:
        """From the next of `outcomes`: the real ones, and the idle periods before each."""
        if len(taken) and not self._opened:
            taken, self._opened = taken[1:], True
        idle, self._idle = self._idle[: len(taken)], self._idle[len(taken) :]
        return taken, np.array(idle, np.int64)

    def _accept(self, entries: list[int]) -> None:
        super()._accept(entries)
        self._idle += (idle := [entry & LOST for entry in entries])
        self.periods += len(idle) + sum(idle)

    def _replay(self, entries: list[int]) -> tuple[State, int | None]:
        controller, state = self._controller, self._state
        outcomes, idle = np.divmod(np.array(entries, np.int64), 1 + LOST)
        if LOST in idle:
            raise BackendError(
                f"before tracking shot {self.count + int(np.argmax(idle)) + 1:,}, atm_advance() "
                f"was given a negative time, or more than {LOST - 1} shot periods in all, which is "
                f"{seconds((LOST - 1) * controller.period_s, 3)}. Play tracking shots more often, "
                "or lower loop.shot_rate"
            )
        if not entries:
            return state, None
        first = int(not self.count)
        before = np.r_[0, idle[:-1]][first:]
        state = controller.trace(state, outcomes[first:].astype(np.uint8), before).state
        return controller.after_idle(state, int(idle[-1])), None
