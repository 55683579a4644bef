"""What users reach without Python's names: flags, config keys, defaults and JSON keys.

    python tests/released/surface.py COMMIT

makes that commit a release, by writing its surface to releases/COMMIT.json. The tests then hold
every later commit to it. Add any new public module to `MODULES` first, and any new command that
prints JSON to `COMMANDS`.
"""

import contextlib
import io
import json
import re
import runpy
import shlex
import subprocess
import sys
import tempfile
import typing
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path

MODULES = [
    "atm_tracker",
    "atm_tracker.analysis",
    "atm_tracker.design",
    "atm_sim.compare",
    "atm_sim.reproduce",
    "atm_drivers.qcodes",
    "atm_drivers.readout",
    "atm_drivers.zurich",
]
# They run in this order in one folder. `reproduce` is left out, since it takes half a minute.
COMMANDS = [
    "run --shots 100000 --seed 1 --set 'controller.gain=9 kHz' --no-plot --out run",
    "analyze run",
    "export run --stop 100 --out shots.csv",
    "calibrate configs/paper-quiet.toml --seed 1 --out calibration",
    "waveform --out pulse.npy",
    "response --points 11",
    "design --sensitivity '150 kHz'",
    "threshold values.csv",
    "compile configs/shfsg.toml --out program",
    "compare --scenarios walk --controllers fixed --shots 10000 --seeds 1 --jobs 1 --out compare",
    "ctl status --control CONTROL",
]
_FREE_PORTS = {f"stream.{key}": "tcp://127.0.0.1:*" for key in ("publish", "control")}
# These files follow formats of their own: the vendor's, and the config's.
_NOT_OURS = re.compile(r"command_table\.json|^run\.json \.(config|versions)\.")


def flags():
    """Each command, with its flags, its positional arguments and the words that they accept."""
    from atm_tracker.cli.main import _app

    app, found = _app(), []
    for command in (name for name in app if not name.startswith("-")):
        found.append(command)
        for argument in app[command].assemble_argument_collection():
            names = [name for name in argument.names if name.startswith("-")]
            names += [f"argument {argument.index}"] * (argument.index is not None)
            for name in names:
                found += [f"{command} {name}{end}" for end in _endings(argument.hint)]
    return found


def config_keys():
    """Each key of each section, with the words that it accepts."""
    from atm_tracker import Config

    models = {point.name: point.load() for point in entry_points(group="atm_tracker.sections")}
    hints = typing.get_type_hints(Config) | models
    return [name + end for name, hint in hints.items() if name[0] != "_" for end in _endings(hint)]


def _endings(hint):
    """What may follow a name of this type: nothing, one of a few words, or further keys."""
    found = {""}
    if typing.get_origin(hint) is typing.Literal:
        found |= {f" = {word}" for word in typing.get_args(hint)}
    elif isinstance(hint, type) and hasattr(hint, "model_fields"):
        words = typing.get_args(getattr(hint.model_fields.get("kind"), "annotation", None))
        kind = f"[{words[0]}]" if len(words) == 1 else ""  # one of several kinds of entry
        for name, field in hint.model_fields.items():
            found |= {f"{kind}.{field.alias or name}{end}" for end in _endings(field.annotation)}
    else:
        found = found.union(*map(_endings, typing.get_args(hint)))
    return sorted(found)


def drive(configs):
    """The pulse, frequencies and levels that each config in this folder resolves to."""
    from atm_tracker import load_config

    return [
        f"{path.relative_to(configs).as_posix()} {section}.{key} = {value}"
        for path in sorted(configs.rglob("*.toml"))
        for section, table in load_config(path).resolved().items()
        if section not in ("controller", "lock")
        for key, value in table.items()
        if section == "pulse" or "amplitude" in key or re.search(r"(Hz|V|dBm?)$", str(value))
    ]


def json_keys(commands):
    """Run the commands here, beside a folder `configs`. Gives the keys they print or save."""
    import numpy as np

    from atm_tracker import Service, load_config
    from atm_tracker.cli.main import main

    values = np.random.default_rng(0).normal([0.2, 0.3], 0.02, (1000, 2))
    np.savetxt("values.csv", values.ravel())
    found = set()
    for command in commands:
        with contextlib.ExitStack() as stack:
            if "CONTROL" in command:
                service = stack.enter_context(Service(load_config(None, _FREE_PORTS)))
                command = command.replace("CONTROL", f"{service.control_address} --timeout 60s")
            printed = stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            assert main([*shlex.split(command), "--json"]) == 0, command
        found |= set(keys_of(json.loads(printed.getvalue()), f"{command.split()[0]} "))
    for path in Path().rglob("*.json*"):
        text = path.read_text("utf-8")
        for document in text.splitlines() if path.suffix == ".jsonl" else [text]:
            found |= set(keys_of(json.loads(document), f"{path.name} "))
    return sorted(key for key in found if not _NOT_OURS.search(key))


def keys_of(value, path=""):
    """The path of every key. An empty list gives `[]`, since it cannot show its entries' keys."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from keys_of(inner, f"{path}.{key}")
    elif isinstance(value, list):
        yield from [f"{path}[]"] * (not value)
        for inner in value:
            yield from keys_of(inner, f"{path}[]")


def missing(released, today):
    """The released entries that today's lack."""
    empty = tuple(key for key in today if key.endswith("[]"))
    gone = set(released) - set(today)
    return sorted(key for key in gone if not key.endswith("[]") and not key.startswith(empty))


def _describe():
    return {
        "names": [f"{name}.{part}" for name in MODULES for part in import_module(name).__all__],
        "flags": flags(),
        "config_keys": config_keys(),
        "drive": drive(Path("configs")),
        "commands": COMMANDS,
        "json_keys": json_keys(COMMANDS),
    }


def _add_release(commit):
    here = Path(__file__).resolve().parent
    with tempfile.TemporaryDirectory() as folder:
        tree = runpy.run_path(str(here / "history.py"))["Tree"](commit, Path(folder))
        tree.copy_inputs(work := Path(folder, "work"))
        command = [sys.executable, here / "surface.py", "--describe"]
        text = subprocess.check_output(command, cwd=work, env=tree.environment, timeout=1800)
    (here / "releases" / f"{commit}.json").write_bytes(text)


if __name__ == "__main__":
    if sys.argv[1:] == ["--describe"]:
        print(json.dumps(_describe(), indent=1))
    elif len(sys.argv) == 2 and re.fullmatch(r"\w[\w.-]*", sys.argv[1]):
        _add_release(sys.argv[1])
    else:
        sys.exit(__doc__)
