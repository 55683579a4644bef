"""What users reach without Python's names: flags, config keys, defaults, JSON and messages.

    python tests/released/surface.py COMMIT

makes that commit a release, by writing its surface to releases/COMMIT.json. The tests then hold
every later commit to it. Add any new public module to `MODULES` first, and any new command that
prints JSON to `COMMANDS`.
"""

import contextlib
import inspect
import io
import json
import logging
import pkgutil
import re
import runpy
import shlex
import subprocess
import sys
import tempfile
import time
import typing
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path

MODULES = [
    "atm_tracker",
    "atm_tracker.analysis",
    "atm_tracker.design",
    "atm_tracker.driver_api",
    "atm_sim",
    "atm_sim.compare",
    "atm_sim.reproduce",
    "atm_sim.tuning",
    "atm_drivers.opx",
    "atm_drivers.qblox",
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
    "compile configs/opx.toml --out qua",
    "compile configs/qblox.toml --out q1asm",
    "compile configs/shfqc-qubits.toml --out programs",
    "run configs/two-qubits.toml --shots 20000 --seed 1 --no-plot --out two",
    "analyze two",
    "selftest configs/qcodes.toml --dry-run --out selftest.json",
    "plan --frequency '18 GHz' --t2-star '20 us' --measured-over '5 min' --t2 '100 us' "
    "--max-rabi '1 MHz' --readout '60 us' --out lab.toml",
    "tune lab.toml --dry-run --shots 20000 --seed 1 --real-time-rule --out tuned.toml",
]
SERVED = ["configs/demo.toml", "configs/two-qubits.toml"]
_FREE_PORTS = {f"stream.{key}": "tcp://127.0.0.1:*" for key in ("publish", "control")}
# These files follow formats of their own: the vendor's, and the config's.
_NOT_OURS = re.compile(r"command_table\.json|^run\.json \.(config|versions)\.")

# Which of these a service has sent by a given moment is left to chance. `Event` holds their keys.
_VARIES = re.compile(r"\.(data|config)\.|\.(events|warnings)\[\]")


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

    qubits = {}
    for path in sorted(configs.rglob("*.toml")):
        name, config = path.relative_to(configs).as_posix(), load_config(path)
        several = getattr(config, "qubits", {})
        qubits |= {f"{name} {qubit}": one for qubit, one in several.items()} or {name: config}
    return [
        f"{name} {section}.{key} = {value}"
        for name, config in qubits.items()
        for section, table in config.resolved().items()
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


def messages(config):
    """The keys of a service's reply and of each topic, and the type of each array of shots."""
    import zmq

    from atm_tracker import Service, load_config

    config = load_config(config, _FREE_PORTS)
    qubit = next(iter(config.qubits), None)
    lead = f"{qubit}/" if qubit else ""
    found, topics = set(), {lead + topic for topic in ("shots", "status", "events", "logs")}
    with (
        Service(config, seed=1) as service,
        zmq.Context() as context,
        context.socket(zmq.REQ) as control,
        context.socket(zmq.SUB) as subscriber,
    ):
        control.rcvtimeo = subscriber.rcvtimeo = 120_000
        control.connect(service.control_address)

        def ask(command, qubit):
            control.send_json({"command": command} | ({"qubit": qubit} if qubit else {}))
            reply = control.recv_json()
            found.update(keys_of(reply, f"{command} "))
            return reply["result"]

        subscriber.connect(ask("state", qubit)["publish"])
        subscriber.subscribe(lead)
        assert subscriber.poll(120_000)  # From here on, nothing that is published is missed.
        ask("status", qubit and "*")
        ask("relock", qubit)
        logging.getLogger("atm_tracker").warning("so that there is a log record")
        deadline = time.monotonic() + 120
        while topics:
            assert time.monotonic() < deadline, f"nothing came on {topics}"
            topic, header, *_ = subscriber.recv_multipart()
            topic, header = topic.decode(), json.loads(header)
            topics.discard(topic)
            found |= set(keys_of(header, f"{topic} "))
            found |= {f"shots {n} = {kind}" for n, kind in header["body"].get("arrays", {}).items()}
    return sorted(key for key in found if not _VARIES.search(key))


def plug_ins():
    """Each entry point, which a config or another package may name."""
    groups = [group for group in entry_points().groups if group.startswith("atm_tracker.")]
    return sorted(f"{group} {one.name}" for group in groups for one in entry_points(group=group))


def documented(root):
    """Each name that a page, an example or a config imports, whether or not it is run."""
    patterns = ("README.md", "docs/*.md", "examples/*.py", "configs/*.py")
    text = "\n".join(path.read_text("utf-8") for one in patterns for path in root.glob(one))
    lines = re.findall(r"^ *from (atm_[\w.]+) import ([\w, ]+)", text, re.M)
    found = {f"{module}.{name.split()[0]}" for module, names in lines for name in names.split(",")}
    return {name for name in found if not inspect.ismodule(pkgutil.resolve_name(name))}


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


def _describe(root):
    exported = {f"{name}.{part}" for name in MODULES for part in import_module(name).__all__}
    return {
        "names": sorted(exported | documented(root)),
        "plug_ins": plug_ins(),
        "flags": flags(),
        "config_keys": config_keys(),
        "drive": drive(Path("configs")),
        "commands": COMMANDS,
        "json_keys": json_keys(COMMANDS),
        "messages": {name: messages(name) for name in SERVED},
    }


def _add_release(commit):
    here = Path(__file__).resolve().parent
    with tempfile.TemporaryDirectory() as folder:
        tree = runpy.run_path(str(here / "history.py"))["Tree"](commit, Path(folder))
        tree.copy_inputs(work := Path(folder, "work"))
        command = [sys.executable, here / "surface.py", "--describe", tree.root]
        text = subprocess.check_output(command, cwd=work, env=tree.environment, timeout=1800)
    (here / "releases" / f"{commit}.json").write_bytes(text)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--describe"]:
        print(json.dumps(_describe(Path(sys.argv[2])), indent=1))
    elif len(sys.argv) == 2 and re.fullmatch(r"\w[\w.-]*", sys.argv[1]):
        _add_release(sys.argv[1])
    else:
        sys.exit(__doc__)
