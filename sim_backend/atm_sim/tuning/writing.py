"""Write a config: a new one with comments, or a user's own again with some keys changed."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Table

from atm_tracker.config import Config

_COMMENTS = {
    "pulse.rabi": "set your instrument's amplitude to give this",
    "pulse.fall": "the edge is as sharp as this is long",
    "pulse.span": "the sweep. A larger jump needs a search",
    "loop.carrier": "where the search starts",
    "loop.shot_rate": "one pulse, one readout and one reset",
    "loop.band": "the carrier never leaves this",
    "lock.window": "how far the search looks",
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


def rewrite(text: str, changes: Mapping[str, Any], heading: str) -> str:
    """`text` under a new heading, with `changes` made as `Config.replace` makes them.

    Comments and all other keys stay. A key that has to go becomes a comment, with its own.
    """
    document = tomlkit.parse(text.replace("\N{NO-BREAK SPACE}", " "))
    dropped = []
    for dotted, value in changes.items():
        *parents, last = dotted.replace("[", ".").replace("]", "").split(".")
        node: Any = document
        for part in parents:
            node = node[int(part)] if isinstance(node, list) else node.setdefault(part, {})
        if isinstance(node, list):
            node[int(last)] = value
        elif isinstance(value, dict) and isinstance(old := node.get(last), dict):
            for key in [key for key in old if key not in value]:
                item = old.item(key) if isinstance(old, Table) else tomlkit.item(old[key])
                dropped.append(f"{dotted}.{key} = {item.as_string()}  {item.trivia.comment}")
                del old[key]
            for key in value:
                node[last][key] = value[key]
        else:
            node[last] = value
    if dropped:
        heading = "\n".join([heading, "No longer used:", *(f"  {line}" for line in dropped)])
    return f"{_commented(heading)}\n{tomlkit.dumps(document)}"


def moved_files(config: Config, folder: Path, out_folder: Path) -> dict[str, str]:
    """The keys that name a file beside the config, as a config in `out_folder` has to name it."""
    folder, out_folder = folder.resolve(), out_folder.resolve()
    moved = {}
    for key, path in _files(config) if folder != out_folder else ():
        try:
            moved[key] = Path(os.path.relpath(path.resolve(), out_folder)).as_posix()
        except ValueError:  # on another drive
            moved[key] = path.as_posix()
    return moved


def _files(config: Config) -> Iterator[tuple[str, Path]]:
    """A relative path is the one kind of value that resolves to its own text with a folder added."""

    def walk(given: Any, resolved: Any, key: str) -> Iterator[tuple[str, Path]]:
        if isinstance(given, dict) and isinstance(resolved, dict):
            for name in given.keys() & resolved.keys():
                yield from walk(given[name], resolved[name], f"{key}.{name}")
        elif isinstance(given, list) and isinstance(resolved, list):
            for index, pair in enumerate(zip(given, resolved, strict=False)):
                yield from walk(*pair, f"{key}.{index}")
        elif isinstance(given, str) and isinstance(resolved, str):
            relative = not Path(given).is_absolute() and not given.startswith("~")
            if relative and Path(resolved).is_absolute():
                yield key[1:], Path(resolved)

    return walk(config._table, config.resolved(), "")


def _commented(text: str) -> str:
    lines = ("".join(filter(str.isprintable, line)) for line in text.splitlines())
    return "".join(f"# {line}".rstrip() + "\n" for line in lines)
