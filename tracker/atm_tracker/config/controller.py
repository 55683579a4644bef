"""The `[controller]` section."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field, StrictInt, StrictStr, model_validator

from atm_tracker.base.units import hz, seconds
from atm_tracker.config.fields import (
    Duration,
    File,
    Flag,
    Frequency,
    Probability,
    Problem,
    Section,
    key_of,
)

if TYPE_CHECKING:
    from atm_tracker.config.loading import Config

KEYS_BY_KIND = {
    "auto": ("tones",),
    "fixed": ("gain", "tones"),
    "binary-search": ("min_gain", "max_gain", "tones"),
    "bayes": ("ramsey", "false_up", "false_down", "t2"),
    "custom": ("file", "settings", "tones"),
}
MAX_TONES = 8


class ControllerSection(Section):
    kind: Literal["auto", "fixed", "binary-search", "bayes", "custom"] = "auto"
    gain_hz: Frequency = 9e3
    min_gain_hz: Frequency = 2e3
    max_gain_hz: Frequency = 64e3
    tones_hz: tuple[Frequency, ...] = ()
    ramsey: Flag = True
    false_up: Probability | None = None
    false_down: Probability | None = None
    t2_s: Duration | None = None
    file: File | None = None
    settings: dict[str, StrictInt | StrictStr] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _a_gain_alone_means_fixed(cls, table: Any) -> Any:
        if isinstance(table, dict) and "gain" in table:
            return {"kind": "fixed"} | table
        return table

    def unused_keys(self) -> list[str]:
        """Keys that were set away from their default, though they belong to another kind."""
        changed = map(key_of, self.model_dump(exclude_defaults=True))
        return [key for key in changed if key not in ("kind", *KEYS_BY_KIND[self.kind])]

    def problems(self, config: "Config") -> Iterator[Problem]:
        if self.min_gain_hz > self.max_gain_hz:
            yield Problem(
                ("controller.min_gain", "controller.max_gain"),
                f"{hz(self.min_gain_hz)} must not exceed max_gain, {hz(self.max_gain_hz)}.",
            )
        if (errors := (self.false_up or 0) + (self.false_down or 0)) > 0.8:
            yield Problem(
                ("controller.false_down" if self.false_down else "controller.false_up",),
                f"false_up and false_down add up to {errors:g}, which leaves too little contrast. "
                "The sum can be 0.8 at most.",
            )
        if self.t2_s and self.t2_s < config.pulse.duration_s / 4:
            yield Problem(
                ("controller.t2", "pulse.rise", "pulse.chirp", "pulse.fall"),
                f"{seconds(self.t2_s)} would wash out the pulse's edge. It must be at least a "
                f"quarter of the pulse, {seconds(config.pulse.duration_s / 4)}.",
            )
        if self.kind == "custom" and self.file is None:
            yield Problem(
                ("controller.file", "controller.kind"),
                'kind "custom" needs a Python file that defines RULE.',
            )
        yield from self._tone_problems(config.loop.shot_rate_hz)

    def _tone_problems(self, shot_rate_hz: float) -> Iterator[Problem]:
        keys, tones_hz = ("controller.tones", "loop.shot_rate"), self.tones_hz
        if len(tones_hz) > MAX_TONES:
            yield Problem(keys, f"{len(tones_hz):,} tones are too many. {MAX_TONES} are allowed.")
            return
        # Higher ones would pick up the probes' own order, which repeats every 2 or 4 shots.
        low_hz, high_hz = shot_rate_hz / 1e5, shot_rate_hz / 6
        for index, tone_hz in enumerate(tones_hz):
            if not low_hz <= tone_hz <= high_hz:
                yield Problem(
                    keys,
                    f"{hz(tone_hz)} must be from {hz(low_hz)} to {hz(high_hz)}, which is a sixth "
                    "of the shot rate.",
                )
            elif tone_hz in tones_hz[:index]:
                yield Problem(keys, f"{hz(tone_hz)} is listed twice.")
