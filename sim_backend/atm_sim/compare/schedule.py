"""What a user's experiment leaves to the tracker, and the turns that make the most of it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from atm_sim.config import SimSection, Tone
from atm_tracker.base.arrays import Ints
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, parse_option, seconds
from atm_tracker.config import Config
from atm_tracker.noise.phase_doubt import SHOTS, keeps_time
from atm_tracker.pulses.edge import measure_edge

_LEAST_SHARE, _MOST_SHARE = 1e-4, 0.9
_MAX_GAP = 2_000_000  # shot periods. The simulator makes the noise for each of them
_ENOUGH_SHOTS, _MOST_SHOTS = 256, 4096  # in a turn. It takes two cycles of a tone to see that anew
_SHOTS_TO_CATCH_UP = 4  # On a walk, n shots a turn leave a variance of about the gap × (1 + 4/n).

# Blocks of a whole number of a tone's half cycles leave only the turn itself to move the phase on.
# Longer ones are asked for if they do better by the factor `_BOTHER`.
_STRETCHES, _BOTHER = (1, 1.04, 1.08, 1.12, 1.16, 1.2), 1.2
# Single shots that need some dozens of turns to see both sides of a strong tone can lose the lock.
_FEW_TURNS = 8


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How your experiment can take turns with the tracker."""

    block_s: float | tuple[float, float] | None = None
    """For how long it runs without a break. Two values are a range, in which each octave is as
    common as the next. None lets the tracker in between any two shots."""
    share: float = 0.1
    """Of the time, that tracking may have."""
    gate_rabi_hz: float | None = None
    """Of your gates. By default the highest Rabi frequency that is known of."""

    def __post_init__(self) -> None:
        if not _within(self.share, _LEAST_SHARE, _MOST_SHARE):
            raise InputError(
                f"share: {self.share!r:.60} must be from {_LEAST_SHARE:g} to {_MOST_SHARE:g}, "
                f"which is {percent(_LEAST_SHARE)} to {percent(_MOST_SHARE)}."
            )
        ends = self.block_s if isinstance(self.block_s, tuple | list) else (self.block_s,) * 2
        if self.block_s is not None and not (
            len(ends) == 2 and _within(ends[0], 1e-7, 3600) and _within(ends[1], ends[0], 3600)
        ):
            raise InputError(
                f"block: {self.block_s!r:.60} s must be a time from 100 ns to an hour, or two such "
                "times with the shorter first."
            )
        if self.gate_rabi_hz is not None and not _within(self.gate_rabi_hz, 1e3, 1e9):
            raise InputError(f"gate-rabi: {self.gate_rabi_hz!r:.60} Hz must be 1 kHz to 1 GHz.")

    def turns(self, config: Config) -> "Turns":
        """The best turns at this config's shot rate that keep time with no tone of its `[sim]`."""
        tones_hz = tones_that_matter(config)
        allowed = sorted(self._allowed(1 / config.loop.shot_rate_hz, tones_hz), key=_cost)
        best = next((one for one in allowed if not one.in_step_hz(tones_hz)), allowed[0])
        if (longest_s := best.blocks * best.block_s[1]) > _MAX_GAP * best.shot_s:
            raise InputError(
                f"block: {seconds(longest_s, 3)} between two turns is too long to simulate. At "
                f"{hz(1 / best.shot_s, 3)}, up to {seconds(_MAX_GAP * best.shot_s, 3)} is allowed."
            )
        return best

    def _allowed(self, shot_s: float, tones_hz: Sequence[float]) -> Iterator["Turns"]:
        block_s = self.block_s or shot_s
        low_s, high_s = block_s if isinstance(block_s, tuple | list) else (block_s,) * 2
        useful = max([_ENOUGH_SHOTS, *(2 / (tone_hz * shot_s) for tone_hz in tones_hz)])
        for stretch in _STRETCHES if self.block_s and tones_hz else (1,):
            ends_s = low_s * stretch, high_s * stretch
            earned = Turns(1, 1, ends_s, shot_s).gap_s / shot_s * self.share / (1 - self.share)
            earned *= 1 + 1e-9
            fewest = math.ceil(1 / earned)
            for blocks in sorted({round(fewest * 1.02**rung) for rung in range(120)}):
                most = math.floor(min(earned * blocks, useful, _MOST_SHOTS))
                for shots in sorted({math.ceil(most * 0.98**rung) for rung in range(40)}):
                    yield Turns(shots, blocks, ends_s, shot_s, lengthened=stretch > 1)


@dataclass(frozen=True)
class Turns:
    """`shots` tracking shots, and then `blocks` of the user's blocks."""

    shots: int
    blocks: int
    block_s: tuple[float, float]
    """The shortest block and the longest."""
    shot_s: float
    lengthened: bool = False
    """Whether the blocks are longer than the user's, so as not to keep time with a tone."""

    @property
    def gap_s(self) -> float:
        """The user's mean time between two turns."""
        low_s, high_s = self.block_s
        return self.blocks * ((high_s - low_s) / math.log(high_s / low_s) if self.uneven else low_s)

    @property
    def period_s(self) -> float:
        return self.shots * self.shot_s + self.gap_s

    @property
    def share(self) -> float:
        return self.shots * self.shot_s / self.period_s

    @property
    def every(self) -> int:
        """The tracker has about one shot period in so many."""
        return round(1 / self.share)

    @property
    def uneven(self) -> bool:
        return self.block_s[1] > self.block_s[0] * (1 + 1e-9)

    def gaps(self, count: int, chance: np.random.Generator) -> Ints:
        """The user's time after each of so many turns, in whole shot periods."""
        (low_s, high_s), drawn = self.block_s, min(self.blocks, 64)
        places = (chance.permutation(count * drawn).reshape(count, drawn) + 0.5) / (count * drawn)
        gaps_s = self.blocks * (low_s * (high_s / low_s) ** places).mean(axis=1)
        return np.asarray(np.ceil(gaps_s / self.shot_s - 1e-6).clip(1), dtype=np.int64)

    def in_step_hz(self, tones_hz: Sequence[float]) -> float:
        """A tone that these turns mostly meet at one phase, or 0. Stricter than the tracker."""
        for tone_hz in tones_hz:
            before = min(
                max(math.ceil(4 / (tone_hz * self.period_s)), SHOTS // self.shots + _FEW_TURNS + 2),
                4096,
            )
            gaps = self.gaps(before + 15, np.random.default_rng(0))
            time_s = (np.cumsum(gaps + self.shots)[:, None] + np.arange(self.shots)) * self.shot_s
            ends = range(before, before + (15 if self.uneven else 1))
            for shots in (_FEW_TURNS, SHOTS):
                found = [
                    keeps_time(time_s[:end].ravel(), math.tau * tone_hz, shots) for end in ends
                ]
                if np.mean(found) > 0.5:
                    return tone_hz
        return 0.0

    def __str__(self) -> str:
        lengths = " to ".join(dict.fromkeys(seconds(end_s, 3) for end_s in self.block_s))
        lengths += " (lengthen yours to that, to stay out of step with a tone)" * self.lengthened
        blocks = "each block" if self.blocks == 1 else f"every {self.blocks:,} blocks"
        return (
            f"{self.shots:,} shot{'s' * (self.shots > 1)} before {blocks} of {lengths}: a turn "
            f"every {seconds(self.period_s, 3)}, and {percent(self.share)} of the time"
        )


def _cost(turns: Turns) -> float:
    return (
        turns.gap_s * (1 + _SHOTS_TO_CATCH_UP / turns.shots) * (_BOTHER if turns.lengthened else 1)
    )


def check_schedule(schedule: object) -> None:
    if not (schedule is None or isinstance(schedule, Schedule)):
        raise InputError(f"schedule: {schedule!r:.60} must be a Schedule(block_s=…, share=…).")


def tones_that_matter(config: Config) -> list[float]:
    """The frequencies of those under `[sim]` that are not small beside the pulse's edge."""
    least_hz = measure_edge(config.pulse.probe()).sensitivity_hz / 5
    return [
        order * tone.frequency_hz
        for tone in config.section(SimSection).noise
        if isinstance(tone, Tone)
        for order, size_hz in [
            (1, tone.amplitude_hz),
            *((one.order, one.amplitude_hz) for one in tone.harmonics),
        ]
        if abs(size_hz) > least_hz
    ]


def parse_schedule(
    block: str | None, share: str | None, gate_rabi: str | None = None
) -> Schedule | None:
    """From the options `--block`, `--share` and `--gate-rabi`. None without the first two."""
    if block is None and share is None:
        if gate_rabi is not None:
            raise InputError("--gate-rabi: it needs a schedule. Give --block or --share too.")
        return None
    block_s: float | tuple[float, float] | None = None
    if block is not None:
        first, to, last = block.partition(" to ")
        block_s = parse_option("--block", first, "time")
        block_s = (block_s, parse_option("--block", last, "time")) if to else block_s
    rabi_hz = None if gate_rabi is None else parse_option("--gate-rabi", gate_rabi, "frequency")
    part = Schedule.share if share is None else _parse_share(share)
    return Schedule(block_s=block_s, share=part, gate_rabi_hz=rabi_hz)


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"


def _parse_share(text: str) -> float:
    number = text.strip().removesuffix("%")
    try:
        return float(number) / (1 if number == text.strip() else 100)
    except ValueError:
        raise InputError(f'--share: {text[:80]!r} must look like "10 %" or 0.1.') from None


def _within(value: object, low: float | None, high: float) -> bool:
    number = isinstance(value, Real) and not isinstance(value, bool)
    return number and low is not None and low <= float(value) <= high  # type: ignore[arg-type]
