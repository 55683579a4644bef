"""The `[pulse]` section."""

from collections.abc import Iterator
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import SerializerFunctionWrapHandler, model_serializer

from atm_tracker.base.errors import InputError
from atm_tracker.config.fields import Problem, Section, key_of, quantity
from atm_tracker.pulses.atm import AtmPulse, tangent_problem
from atm_tracker.pulses.probe import Probe
from atm_tracker.pulses.ramsey import RamseyPulse
from atm_tracker.pulses.slr import SlrPulse, bandwidth_problem

if TYPE_CHECKING:
    from atm_tracker.config.loading import Config

Length = Annotated[float, quantity("time", 1e-10, 1.0)]
Drive = Annotated[float, quantity("frequency", 1.0, 1e9)]
Slope = Annotated[float, quantity("slope")]

# A kind's keys are its probe's fields.
_PROBES: dict[str, type[AtmPulse | RamseyPulse | SlrPulse]] = {
    "atm": AtmPulse,
    "ramsey": RamseyPulse,
    "slr": SlrPulse,
}
_FIELDS = {kind: [field.name for field in fields(probe)] for kind, probe in _PROBES.items()}


def pulse_table(pulse: object) -> object:
    """The `[pulse]` table of a pulse object. Anything else is left as it is."""
    if not isinstance(pulse, Probe):
        return pulse
    for kind, probe in _PROBES.items():
        if type(pulse) is probe:
            values = {name: getattr(pulse, name) for name in _FIELDS[kind]}
            section = PulseSection.model_construct(None, **{"kind": kind} | values)
            return section.model_dump(mode="json", by_alias=True)
    raise InputError(
        f"pulse: a {type(pulse).__name__} must be an AtmPulse, a RamseyPulse or an SlrPulse."
    )


class PulseSection(Section):
    kind: Literal["atm", "ramsey", "slr"] = "atm"
    rise_s: Length = AtmPulse.rise_s
    chirp_s: Length = AtmPulse.chirp_s
    fall_s: Length = AtmPulse.fall_s
    rabi_hz: Drive = AtmPulse.rabi_hz
    span_hz: Drive = AtmPulse.span_hz
    rise_slope_hz_per_s: Slope = AtmPulse.rise_slope_hz_per_s
    fall_slope_hz_per_s: Slope = AtmPulse.fall_slope_hz_per_s
    wait_s: Length = RamseyPulse.wait_s
    length_s: Length = SlrPulse.length_s
    bandwidth_hz: Drive = SlrPulse.bandwidth_hz

    @model_serializer(mode="wrap")
    def _own_keys_only(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A dump has to load back, and another kind's keys would be refused."""
        own = ["kind", *map(key_of, _FIELDS[self.kind])]
        return {key: value for key, value in dump(self).items() if key_of(key) in own}

    @property
    def duration_s(self) -> float:
        """Known even if the keys do not make a valid pulse, so that other checks can go on."""
        if self.kind == "ramsey":
            return self.probe().duration_s
        return self.length_s if self.kind == "slr" else self.rise_s + self.chirp_s + self.fall_s

    def probe(self) -> Probe:
        return _PROBES[self.kind](**{name: getattr(self, name) for name in _FIELDS[self.kind]})

    def problems(self, config: "Config") -> Iterator[Problem]:
        own = _FIELDS[self.kind]
        for name in sorted(self.model_fields_set - {"kind", *own}):
            owners = " or ".join(f'"{kind}"' for kind in _FIELDS if name in _FIELDS[kind])
            yield Problem(
                (f"pulse.{key_of(name)}", "pulse.kind"),
                f'this key belongs to kind {owners}, and pulse.kind is "{self.kind}", '
                f"which takes: {', '.join(map(key_of, own))}.",
            )
        if self.kind == "slr" and (message := bandwidth_problem(self.length_s, self.bandwidth_hz)):
            yield Problem(("pulse.bandwidth", "pulse.length"), message)
        if self.kind == "atm":
            yield from self._tangent_problems()

    def _tangent_problems(self) -> Iterator[Problem]:
        for name, slope, length_s in (
            ("rise", self.rise_slope_hz_per_s, self.rise_s),
            ("fall", self.fall_slope_hz_per_s, self.fall_s),
        ):
            if message := tangent_problem(name, slope, length_s, self.rabi_hz):
                yield Problem((f"pulse.{name}_slope", f"pulse.{name}", "pulse.rabi"), message)
