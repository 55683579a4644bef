"""Write a config: a new one with comments, or a user's own again with some keys changed."""

import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Item

from atm_sim.tuning.choice import Table
from atm_tracker.config.controller import ControllerSection
from atm_tracker.config.loading import Config, overridden
from atm_tracker.config.qubits import expand

_COMMENTS = {
    "pulse.rabi": "set your instrument's amplitude to give this",
    "pulse.fall": "the edge is as sharp as this is long",
    "pulse.span": "the sweep. A larger jump needs a search",
    "loop.carrier": "where the search starts",
    "loop.shot_rate": "one pulse, one readout and one reset",
    "loop.band": "the carrier never leaves this",
    "lock.window": "how far the search looks",
    "lock.contrast": "of the readout",
    "controller.kind": "finds its own gain, and runs on every back end",
    "controller.tones": "predicted, and not only followed",
    "sim": "the qubit of a simulated or a dry run. A real run ignores it",
    "sim.t2": "the echo time",
    "pink": "gives your T2* over the time that it took to measure",
    "white": "the part of that noise above half the shot rate",
}


def new_config(table: Mapping[str, Any], heading: str) -> str:
    document = tomlkit.document()
    for name in sorted(table, key=lambda name: name == "sim"):
        section = document[name] = tomlkit.item(table[name])
        if name in _COMMENTS:
            section.comment(_COMMENTS[name])
        for key in section:
            if comment := _COMMENTS.get(f"{name}.{key}"):
                section.value.item(key).comment(comment)
        for noise in section.get("noise", ()):
            if comment := _COMMENTS.get(noise["kind"]):
                noise.comment(comment)
    return f"{_commented(heading)}\n{tomlkit.dumps(document)}"


def rewrite(text: str, configs: Sequence[Config], heading: str, folder: Path | None = None) -> str:
    """`text` under a new heading, changed so that it holds `configs`: its own, or its qubits'.

    Comments and all other keys stay. A key that has to go becomes a comment, with its own. If the
    text moves to another `folder`, the files that it names are named from there.
    """
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    wanted = tomllib.loads(text)
    _update_all(wanted, tomllib.loads(text), configs, folder, [])
    # Among dotted or scattered tables, tomlkit can misplace a new key, or fail.
    with suppress(LookupError, ValueError, TOMLKitError):
        document, dropped = tomlkit.parse(text), list[str]()
        _update_all(document, tomllib.loads(text), configs, folder, dropped)
        if tomllib.loads(new := tomlkit.dumps(document)) == wanted:
            lines = ["No longer used:", *(f"  {line}" for line in dropped)] if dropped else []
            return _commented("\n".join([heading, *lines])) + f"\n{new}"
    before = _commented(f"This config's layout could not be kept. It was:\n\n{text}")
    return f"{_commented(heading)}\n{tomlkit.dumps(wanted)}\n{before}"


def _update_all(
    root: Any, given: Table, configs: Sequence[Config], folder: Path | None, dropped: list[str]
) -> None:
    entries = {entry["name"]: entry for entry in root.get("qubits", ())}
    for config in configs:
        table = overridden(config._table, dict(_files(config, folder)) if folder else {})
        if not entries:
            _update(root, given, table, "", dropped)
            continue
        # An entry cannot remove a key that all qubits have, so it gives that key its default.
        usual = ControllerSection().model_dump(mode="json", by_alias=True, exclude_none=True)
        common = {key: usual[key] for key in given.get("controller", {}) if key in usual}
        table["controller"] = common | table.get("controller", {})
        name = config.qubit.name
        _update(entries[name], expand(given, "")[name], table, f"{name}: ", dropped)


def _update(node: Any, old: Table, new: Table, path: str, dropped: list[str]) -> None:
    """Change in `node` what differs between the two tables."""
    for key in [key for key in old if key not in new and key in node]:
        comment = node[key].trivia.comment if isinstance(node[key], Item) else ""
        dropped.append(f"{path}{key} = {tomlkit.item(old[key]).as_string()}  {comment}")
        del node[key]
    for key, value in new.items():
        if value == (before := old.get(key, {})):
            continue
        if isinstance(value, dict) and isinstance(before, dict):
            if key not in node:
                node[key] = {}
            _update(node[key], before, value, f"{path}{key}.", dropped)
        elif key in node and _tables(value) and _tables(before) and len(value) == len(before):
            for index, (one, other) in enumerate(zip(before, value, strict=True)):
                _update(node[key][index], one, other, f"{path}{key}.{index}.", dropped)
        else:
            node[key] = value


def _tables(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(entry, dict) for entry in value)


def _files(config: Config, folder: Path) -> Iterator[tuple[str, str]]:
    """Each key with a relative path, and that path from `folder`. No other value becomes one."""

    def walk(given: Any, resolved: Any, key: str) -> Iterator[tuple[str, str]]:
        if isinstance(given, dict) and isinstance(resolved, dict):
            for name in given.keys() & resolved.keys():
                yield from walk(given[name], resolved[name], f"{key}.{name}")
        elif isinstance(given, list) and isinstance(resolved, list):
            for index, pair in enumerate(zip(given, resolved, strict=False)):
                yield from walk(*pair, f"{key}.{index}")
        elif isinstance(given, str) and isinstance(resolved, str):
            relative = not Path(given).is_absolute() and not given.startswith("~")
            if relative and (path := Path(resolved)).is_absolute():
                with suppress(ValueError):  # on another drive
                    path = Path(os.path.relpath(path.resolve(), folder.resolve()))
                yield key[1:], path.as_posix()

    return walk(config._table, config.resolved(), "")


def _commented(text: str) -> str:
    lines = ("".join(filter(str.isprintable, line)) for line in text.splitlines())
    return "".join(f"# {line}".rstrip() + "\n" for line in lines)
