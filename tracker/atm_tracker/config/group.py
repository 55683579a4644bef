"""A config with `[[qubits]]`: one ordinary config a qubit, and what they may not have in common."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from typing import Any

from atm_tracker.base.errors import BackendError, InputError, nearest
from atm_tracker.base.grid import Grid
from atm_tracker.config.fields import Problem
from atm_tracker.config.loading import CORE, Config, S, overridden, refuse, validate
from atm_tracker.config.qubits import expand


class GroupConfig(Config):
    """A section can be read only if all qubits agree on it, so none is taken for the others."""

    _qubits: dict[str, Config]

    def __init__(self, qubits: dict[str, Config], path: Path | None) -> None:
        vars(self).update(_qubits=qubits, _path=path)

    @property
    def qubits(self) -> Mapping[str, Config]:
        return self._qubits

    def one(self, qubit: str | None = None) -> Config:
        names = list(self._qubits)
        if qubit is None and len(names) > 1:
            raise self._ambiguous()
        return self._qubits[named(names[0] if qubit is None else qubit, names)]

    def __getattr__(self, name: str) -> Any:
        if name not in CORE:
            raise AttributeError(name)
        return self._common(lambda config: getattr(config, name))

    def section(self, model: type[S]) -> S:
        section: S = self._common(lambda config: config.section(model))
        return section

    def grid(self) -> Grid:
        return self.one().grid()

    def replace(self, overrides: Mapping[str, Any]) -> Config:
        entries = [{**config._table, "name": name} for name, config in self._qubits.items()]
        return load_group({"qubits": entries}, overrides, self._path)

    def resolved(self) -> dict[str, Any]:
        return {"qubits": [{"name": name, **own.resolved()} for name, own in self._qubits.items()]}

    def __repr__(self) -> str:
        return f"Config(qubits={self._qubits!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GroupConfig) and self._qubits == other._qubits

    def _common(self, read: Callable[[Config], Any]) -> Any:
        first, *others = (read(config) for config in self._qubits.values())
        if any(other != first for other in others):
            raise self._ambiguous()
        return first

    def _ambiguous(self) -> InputError:
        first, where = next(iter(self._qubits)), f"{self._path}: " if self._path else ""
        return InputError(
            f"{where}qubits: this takes one qubit, and the config has {', '.join(self._qubits)}. "
            f"Choose one with --qubit {first}, or in Python with config.qubits[{first!r}]."
        )


def named(qubit: object, names: Iterable[str]) -> str:
    """`qubit`, if it is one of `names`."""
    if not isinstance(qubit, str) or qubit not in (names := list(names)):
        raise InputError(f"qubit: there is no {qubit!r}. {nearest(str(qubit), names)}")
    return qubit


def load_group(table: dict[str, Any], overrides: Mapping[str, Any], path: Path | None) -> Config:
    """An override is for all qubits, and one like `qubits.Q1.loop.carrier` for that qubit."""
    where = f"{path}: " if path else ""
    own = {key: value for key, value in overrides.items() if key.startswith(("qubits.", "qubits["))}
    common = {key: overrides[key] for key in overrides if key not in own and key != "qubits"}
    tables = expand(table | {key: overrides[key] for key in overrides.keys() & {"qubits"}}, where)
    entries = [{**overridden(each, common), "name": name} for name, each in tables.items()]
    table = overridden({"qubits": entries}, {_numbered(key, list(tables)): own[key] for key in own})
    qubits, whose = {}, dict[tuple[str, str], list[str]]()
    for name, each in expand(table, where).items():
        qubits[name], errors = validate(each, path)
        for error in errors:
            whose.setdefault(error, []).append(name)
    refuse(
        [
            (key if len(names) == len(qubits) else f"{', '.join(names)}: {key}", message)
            for (key, message), names in whose.items()
        ],
        path,
    )
    refuse(
        [
            (f"{first.qubit.name} and {second.qubit.name}: {keys[0]}", message)
            for first, second in combinations(qubits.values(), 2)
            for keys, message in _conflicts(first, second)
        ],
        path,
    )
    return GroupConfig(qubits, path)


def share_line(first: Config, second: Config) -> bool:
    """Whether the probes of one reach the other, by `qubit.line` or by the back end's keys."""
    section = first._plugged.get(first.backend.kind)
    implied = section is not None and section.implies_line(first, second)
    return implied or first.qubit.shares_line(second.qubit)


@contextmanager
def errors_prefixed(qubit: str) -> Iterator[None]:
    """Put the qubit's name before a refusal or a failure."""
    try:
        yield
    except (InputError, BackendError) as error:
        kind = InputError if isinstance(error, InputError) else BackendError
        raise kind(f"{qubit}: {error}") from error


def take_turns(
    qubits: Mapping[str, Config], also: Callable[[Config, Config], bool] = lambda *_: False
) -> list[list[str]]:
    """The names, in sets that run side by side. Within a set they take turns.

    A shared line or sensor joins two qubits, and so does whatever `also` knows of.
    """
    sets = {name: {name} for name in qubits}
    for (a, first), (b, second) in combinations(qubits.items(), 2):
        joint = share_line(first, second) or first.qubit.shares_sensor(second.qubit)
        if joint or also(first, second):
            sets |= dict.fromkeys(joined := sets[a] | sets[b], joined)
    ordered = (tuple(name for name in qubits if name in each) for each in sets.values())
    return [list(each) for each in dict.fromkeys(ordered)]


def _numbered(key: str, names: list[str]) -> str:
    """`qubits.Q1.…` as `qubits.0.…`. A name may have points in it."""
    for name in sorted(names, key=len, reverse=True):
        if key.startswith(f"qubits.{name}."):
            return f"qubits.{names.index(name)}.{key.removeprefix(f'qubits.{name}.')}"
    entry = key.replace("[", ".").replace("]", "").split(".")[1]
    if not entry.isdecimal():
        raise InputError(f"{key}: there is no qubit {entry!r}. {nearest(entry, names)}")
    return key


def _conflicts(first: Config, second: Config) -> Iterator[Problem]:
    if first.stream != second.stream:
        yield Problem(("stream",), "all qubits have one pair of sockets. Set it above the entries.")
    kinds = first.backend.kind, second.backend.kind
    if kinds[0] != kinds[1]:
        message = f"{kinds[0]!r} and {kinds[1]!r} must be the same, as the qubits have one clock."
        yield Problem(("backend.kind",), message)
    elif section := first._plugged.get(kinds[0]):
        yield from section.conflicts(first, second)
