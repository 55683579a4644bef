"""The parts that config sections are made of."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    GetPydanticSchema,
    ValidationInfo,
    model_validator,
)
from pydantic_core import core_schema

from atm_tracker.base.grid import Grid
from atm_tracker.base.units import format_quantity, parse_quantity

if TYPE_CHECKING:
    from atm_tracker.config.loading import Config


class Problem(NamedTuple):
    """A mistake between keys. It is reported under the first, and only if all are well formed."""

    keys: tuple[str, ...]
    message: str


def key_of(field_name: str) -> str:
    """A field's key in the file: its name without the unit."""
    return re.sub(r"_(hz_per_s|hz_per_rthz|per_s|hz|s|db|v)$", "", field_name)


class Section(BaseModel):
    """A table of the config file. The key `rise` becomes the field `rise_s`, in SI units."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, alias_generator=key_of
    )

    @model_validator(mode="before")
    @classmethod
    def _remember_valid_keys(cls, table: Any, info: ValidationInfo) -> Any:
        """pydantic does not say which model refused a key, and the message needs its keys."""
        if info.context and isinstance(table, dict):
            valid = [field.alias for field in cls.model_fields.values()]
            for key in table.keys() - valid:
                info.context["valid_keys"].setdefault(key, []).append(valid)
        return table

    def problems(self, config: "Config") -> Iterator[Problem]:
        """Mistakes that no single key shows."""
        return iter(())

    def conflicts(self, config: "Config", other: "Config") -> Iterator[Problem]:
        """Why this section's back end cannot serve both qubits. `self` is that of `config`."""
        return iter(())

    def implies_line(self, config: "Config", other: "Config") -> bool:
        """Whether this section's keys put both qubits on one drive line, named or not."""
        return False

    def grid(self, config: "Config") -> Grid:
        """The carriers that the back end of this section can play."""
        return Grid.around(config.loop)


def quantity(kind: str, low: float | None = None, high: float | None = None) -> GetPydanticSchema:
    """Annotate a float as text with a unit. With no `low`, it has to be above zero."""

    def parse(text: object) -> float:
        value = parse_quantity(text, kind)
        if low is None and value <= 0:
            raise ValueError(f"{text!r} must be above zero.")
        if low is not None and value < low:
            raise ValueError(f"{text!r} must be at least {format_quantity(low, kind)}.")
        if high is not None and value > high:
            raise ValueError(f"{text!r} must be at most {format_quantity(high, kind)}.")
        return value

    as_text = core_schema.plain_serializer_function_ser_schema(lambda v: format_quantity(v, kind))
    schema = core_schema.no_info_plain_validator_function(parse, serialization=as_text)
    return GetPydanticSchema(lambda _type, _handler: schema)


def _beside_config(text: object, info: ValidationInfo) -> Path:
    if not isinstance(text, str | Path) or "\0" in str(text) or not str(text):
        raise ValueError(f"{text!r} must be a file name in quotes.")
    return Path(info.context["folder"] if info.context else ".", Path(text).expanduser()).absolute()


_FILE = core_schema.with_info_plain_validator_function(
    _beside_config, serialization=core_schema.plain_serializer_function_ser_schema(str)
)

Frequency = Annotated[float, quantity("frequency", high=1e13)]
Offset = Annotated[float, quantity("frequency", -1e13, 1e13)]
Rate = Annotated[float, quantity("rate", high=1e9)]
Duration = Annotated[float, quantity("time")]
Delay = Annotated[float, quantity("time", 0)]
Probability = Annotated[float, Field(strict=True, ge=0, le=1)]
Number = Annotated[float, Field(strict=True)]
Count = Annotated[int, Field(strict=True, ge=0)]
Flag = Annotated[bool, Field(strict=True)]
File = Annotated[Path, GetPydanticSchema(lambda _type, _handler: _FILE)]
"""A path. A relative one starts at the config file's folder."""
