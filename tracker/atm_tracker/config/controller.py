"""The `[controller]` section."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field, StrictInt, StrictStr, model_validator

from atm_tracker.config.fields import File, Frequency, Problem, Section, key_of
from atm_tracker.units import hz

if TYPE_CHECKING:
    from atm_tracker.config.loading import Config

KEYS_BY_KIND = {
    "auto": (),
    "fixed": ("gain",),
    "binary-search": ("min_gain", "max_gain"),
    "custom": ("file", "settings"),
}


class ControllerSection(Section):
    kind: Literal["auto", "fixed", "binary-search", "custom"] = "auto"
    gain_hz: Frequency = 9e3
    min_gain_hz: Frequency = 2e3
    max_gain_hz: Frequency = 64e3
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
        if self.kind == "custom" and self.file is None:
            yield Problem(
                ("controller.file", "controller.kind"),
                'kind "custom" needs a Python file that defines RULE.',
            )
