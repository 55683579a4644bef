"""Read a config file, apply overrides, and validate every section."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from atm_tracker.base.errors import InputError, nearest
from atm_tracker.base.grid import Grid
from atm_tracker.base.plugins import plugins
from atm_tracker.config.controller import ControllerSection
from atm_tracker.config.fields import Section
from atm_tracker.config.messages import explain
from atm_tracker.config.pulse import PulseSection, pulse_table
from atm_tracker.config.qubits import QubitSection
from atm_tracker.config.sections import BackendSection, LockSection, LoopSection, StreamSection
from atm_tracker.files.text import UNREADABLE, read_text

DEMO = Path(__file__).parents[1] / "demo.toml"
MAX_BYTES = 1_000_000
MAX_DEPTH = 20
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_TOO_DEEP = re.compile(rf"(?:^|[\[{{,])[ \t]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{MAX_DEPTH}}}", re.M)
_MAX_REPORTED = 50
CORE: dict[str, type[Section]] = {
    "qubit": QubitSection,
    "pulse": PulseSection,
    "loop": LoopSection,
    "controller": ControllerSection,
    "lock": LockSection,
    "backend": BackendSection,
    "stream": StreamSection,
}
S = TypeVar("S", bound=Section)


@dataclass(frozen=True)
class Config:
    """A validated config. Make one with `load_config`."""

    qubit: QubitSection
    pulse: PulseSection
    loop: LoopSection
    controller: ControllerSection
    lock: LockSection
    backend: BackendSection
    stream: StreamSection
    _plugged: Mapping[str, Section]
    _table: dict[str, Any]
    _path: Path | None

    @property
    def qubits(self) -> Mapping[str, "Config"]:
        """The ordinary config of each entry of `[[qubits]]`, by name. Empty if there are none."""
        return {}

    def each(self) -> Mapping[str, "Config"]:
        """Each qubit's ordinary config by name, whether there is one or several."""
        return self.qubits or {self.qubit.name: self}

    def one(self, qubit: str | None = None) -> "Config":
        """The config of the qubit of this name, or of the only one."""
        if qubit not in (None, self.qubit.name):
            raise InputError(f"qubit: there is no {qubit!r}. Valid: {self.qubit.name}.")
        return self

    def section(self, model: type[S]) -> S:
        """The section that a back end registered with this model, or its defaults."""
        found = [section for section in self._plugged.values() if isinstance(section, model)]
        return found[0] if found else model()

    def grid(self) -> Grid:
        """The carriers that the configured back end can play, found without opening it."""
        return self._plugged.get(self.backend.kind, self.loop).grid(self)

    def replace(self, overrides: Mapping[str, Any]) -> "Config":
        """A copy with these dotted keys changed, validated anew."""
        return _load(self._table, overrides, self._path)

    def resolved(self) -> dict[str, Any]:
        """Every key with its value, defaults included. `load_config` takes it back."""
        sections = {name: getattr(self, name) for name in CORE} | dict(self._plugged)
        return {
            name: section.model_dump(mode="json", by_alias=True, exclude_none=True)
            for name, section in sections.items()
        }


ConfigSource = Config | Mapping[str, Any] | str | Path | None


def load_config(source: ConfigSource = None, overrides: Mapping[str, Any] | None = None) -> Config:
    """Load a TOML file, or a dict of the same shape. With no source, load the packaged demo.

    `overrides` maps dotted keys to values: `{"controller.gain": "5 kHz"}`.
    Raises `InputError` with all the mistakes, one a line.
    """
    if isinstance(source, Config):
        return source.replace(overrides) if overrides else source
    if isinstance(source, Mapping):
        return _load(dict(source), overrides or {}, None)
    path = DEMO if source is None else Path(source)
    return _load(_parse(path), overrides or {}, None if source is None else path)


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Read `key=value` pairs from a command line. A value is TOML, or else plain text."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f'--set: {assignment!r} must look like controller.gain="5 kHz".')
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            overrides[key.strip()] = text.strip()
    return overrides


def _load(table: dict[str, Any], overrides: Mapping[str, Any], path: Path | None) -> Config:
    if "qubits" in table or "qubits" in overrides:
        from atm_tracker.config.group import load_group  # which is built on this module

        return load_group(table, overrides, path)
    config, errors = validate(overridden(table, overrides), path)
    refuse(errors, path)
    return config


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    if deep := _TOO_DEEP.search(text):  # tomllib's time and memory grow with the depth squared.
        line = text.count("\n", 0, deep.start()) + 1
        raise InputError(f"{path}: line {line}: a key may have at most {MAX_DEPTH} dotted parts.")
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = 'A quantity goes in straight quotes, as in rise = "5 us", and a number has a point.'
        if "\\" in text:
            hint += " A Windows path goes in single quotes, as in 'C:\\data\\drift.csv'."
        raise InputError(f"{path}: not valid TOML: {error}. {hint}") from None
    if _depth(table) > 2 * MAX_DEPTH:
        raise InputError(
            f"{path}: its tables and lists may be nested {2 * MAX_DEPTH} deep at most."
        )
    if UNREADABLE in repr(table):
        raise InputError(f"{path}: a name in it is in an unknown encoding. Save the file as UTF-8.")
    return table


def _depth(table: dict[str, Any]) -> int:
    level, depth = list[Any]([table]), 0
    while level := [each for each in level if isinstance(each, dict | list)]:
        level = [
            inner for each in level for inner in (each.values() if isinstance(each, dict) else each)
        ]
        depth += 1
    return depth


def overridden(table: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    table = copy.deepcopy(
        table | {key: pulse_table(table[key]) for key in table.keys() & {"pulse"}}
    )
    for dotted, value in overrides.items():
        *parents, last = dotted.replace("[", ".").replace("]", "").split(".")
        node: Any = table
        value = copy.deepcopy(pulse_table(value))
        try:
            for part in parents:
                node = node[int(part)] if isinstance(node, list) else node.setdefault(part, {})
            node[int(last) if isinstance(node, list) else last] = value
        except (AttributeError, IndexError, TypeError, ValueError):
            raise InputError(
                f"{dotted}: there is no such key to set. Keys look like controller.gain, or "
                "sim.noise.0.asd for the first of the entries that the config has."
            ) from None
    return table


def validate(table: dict[str, Any], path: Path | None) -> tuple[Config, list[tuple[str, str]]]:
    """One qubit's config, and the key and message of each mistake in it."""
    plugged, backend = plugins("sections"), table.get("backend")
    kind = backend.get("kind", "sim") if isinstance(backend, dict) else "sim"
    models = CORE | {name: plugged[name].load() for name in plugged if name in (*table, kind)}
    errors = [
        (name, f"unknown section. {_where_it_belongs(name, models, [*CORE, *plugged, 'qubits'])}")
        for name in table
        if name not in models
    ]
    sections: dict[str, Any] = {}
    for name, model in models.items():
        given = table.get(name, {})
        context = {"folder": path.parent if path else Path(), "valid_keys": {}}
        try:
            sections[name] = model.model_validate(given, context=context)
        except ValidationError as error:
            details = error.errors()
            errors += [explain(name, given, detail, context["valid_keys"]) for detail in details]
            # Go on without the faulty keys, so that mistakes between the others show up too.
            faulty = {detail["loc"][0] for detail in details if detail["loc"]}
            sound = {key: given[key] for key in given if key not in faulty} if faulty else {}
            sections[name] = model.model_validate(sound, context=context)
    core = {name: sections.pop(name) for name in CORE}
    config = Config(**core, _plugged=sections, _table=table, _path=path)
    malformed = {".".join(key.replace("[", ".").split(".")[:2]) for key, _ in errors}
    for section in (core | sections).values():
        found = section.problems(config)
        errors += [(keys[0], message) for keys, message in found if malformed.isdisjoint(keys)]
    return config, errors


def refuse(errors: list[tuple[str, str]], path: Path | None) -> None:
    if errors:
        where = f"{path}: " if path else ""
        lines = [f"{where}{key}: {message}" for key, message in errors[:_MAX_REPORTED]]
        if len(errors) > _MAX_REPORTED:
            lines.append(f"{where}and {len(errors) - _MAX_REPORTED} more.")
        raise InputError("\n".join(lines))


def _where_it_belongs(name: str, models: Mapping[str, type[Section]], valid: list[str]) -> str:
    for section, model in models.items():
        if name in (field.alias for field in model.model_fields.values()):
            return f"The key {name} belongs under [{section}]."
    return nearest(name, valid)
