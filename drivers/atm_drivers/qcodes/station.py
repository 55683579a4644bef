"""Open the instruments that `[qcodes]` names, from a Station YAML."""

import io
import logging
import re
import sys
from collections.abc import Mapping
from contextlib import ExitStack, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from pyvisa import rname
from qcodes.instrument import Instrument
from qcodes.station import Station
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.factory import call_factory
from atm_drivers.qcodes.link import LONGEST_WAIT_MS, brief
from atm_tracker.driver_api import BackendError, Config, InputError, nearest, read_text

MAX_BYTES = 1_000_000
Entry = dict[str, Any]
"""One instrument's table in a Station YAML."""


class _OneEntryStation(Station):
    def load_config_files(self, *filenames: str) -> None:
        """A Station reads its files again for each instrument, or else the user's default file."""


def needed(section: QcodesSection) -> dict[str, str]:
    """The instrument behind each of the three keys."""
    return {key: getattr(section, key).split(".")[0] for key in ("awg", "carrier", "readout")}


def read_station(section: QcodesSection) -> dict[str, Entry]:
    """The entries that we need, in the file's order. A factory may need any of them."""
    if section.station is None:
        return {}
    entries = _parse(section.station)
    if not section.factory:
        for key, name in needed(section).items():
            _require(section, entries, name, key)
        entries = {name: each for name, each in entries.items() if name in needed(section).values()}
    for name, entry in entries.items():
        if not (isinstance(entry, dict) and isinstance(entry.get("type"), str)):
            raise InputError(f"{section.station}: {name} needs a type: the class of its driver.")
        if not isinstance(entry.get("init") or {}, dict):
            raise InputError(f"{section.station}: init of {name} must be a table of arguments.")
    return entries


def address_of(entry: Entry) -> str:
    return str(entry.get("address") or (entry.get("init") or {}).get("address") or "")


def is_placeholder(entry: Entry) -> bool:
    return bool(re.search(r"\.invalid\b", address_of(entry)))


def check_addresses(section: QcodesSection, entries: Mapping[str, Entry]) -> None:
    """For a dry run, which contacts none. What a factory opens, such as a card, may need none."""
    for name, entry in entries.items():
        address, where = address_of(entry), f"{section.station}: {name}"
        if not address and not section.factory:
            raise InputError(f"{where} needs an address, such as TCPIP0::192.0.2.7::inst0::INSTR.")
        if "::" in address:  # or else it is an alias, which only the VISA library knows
            try:
                rname.parse_resource_name(address)
            except ValueError as error:
                raise InputError(f"{where}: the address {address!r} is wrong: {error}") from None


def open_parts(
    config: Config, entries: Mapping[str, Entry], resources: ExitStack
) -> dict[str, Any]:
    """The arguments of `QcodesBackend`. What is opened for them closes with `resources`."""
    section, found = config.section(QcodesSection), dict[str, Instrument]()

    def instrument(name: str, key: str = "factory") -> Instrument:
        if name not in found:
            if section.station:
                _require(section, entries, name, key)
            found[name] = _open(name, entries.get(name, {}), resources)
        return found[name]

    parts = call_factory(section.factory, config, instrument) if section.factory else {}
    if "close" in parts:
        resources.callback(parts.pop("close"))
    parts["instruments"] = [*parts.get("instruments", ()), *found.values()]
    names = {key: name for key, name in needed(section).items() if key not in parts}
    for name in entries:  # in the file's order, as one may need another
        if name in names.values():
            instrument(name)
    for key, name in names.items():
        parts[key] = _find_part(section, key, instrument(name, key))
    return parts


def _require(section: QcodesSection, entries: Mapping[str, Entry], name: str, key: str) -> None:
    if name not in entries:
        hint = nearest(name, map(str, entries))
        raise InputError(f"qcodes.{key}: {section.station} has no instrument {name!r}. {hint}")


def _open(name: str, entry: Entry, resources: ExitStack) -> Instrument:
    """One that is open already is used as it is."""
    known_as = str((entry.get("init") or {}).get("name", name))
    if Instrument.exist(known_as):
        return Instrument.find_instrument(known_as)
    if not entry:
        raise InputError(
            f"qcodes.station: no instrument {name!r} is open, so this must name a Station YAML."
        )
    resources.callback((opened := _load(name, entry, known_as)).close)
    return opened


def _find_part(section: QcodesSection, key: str, part: Any) -> Any:
    """What a name such as "source.frequency" stands for, given its instrument."""
    first, *rest = getattr(section, key).split(".")
    for name in rest:
        if not hasattr(part, name):
            valid = [*getattr(part, "parameters", ()), *getattr(part, "submodules", ())]
            raise InputError(f"qcodes.{key}: {first} has no {name!r}. {nearest(name, valid)}")
        part = getattr(part, name)
    return part


def _parse(path: Path) -> dict[Any, Any]:
    text = read_text(path, MAX_BYTES)
    try:
        table = YAML(typ="safe", pure=True).load(text)
    except (YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from None
    entries = table.get("instruments") if isinstance(table, dict) else None
    if not isinstance(entries, dict):
        raise InputError(f"{path}: a Station YAML needs a table named `instruments`.")
    return entries


def _load(name: str, entry: Entry, known_as: str) -> Instrument:
    if is_placeholder(entry):
        raise InputError(
            f"qcodes.station: the address of {name}, {address_of(entry)}, is a placeholder. "
            "Put in your instrument's, or use --dry-run."
        )
    if (init := entry.get("init") or {}).get("timeout", 0) is None:  # A driver asks as it opens.
        entry = entry | {"init": init | {"timeout": LONGEST_WAIT_MS / 1000}}
    yaml, text = YAML(), io.StringIO()  # This dumper keeps the order of the settings.
    yaml.dump({"instruments": {name: entry}}, text)
    station = _OneEntryStation(default=False, use_monitor=False)
    # A driver greets on stdout, and with no handler its logged tracebacks would go to stderr.
    log, silence = logging.getLogger("qcodes"), logging.NullHandler()
    log.addHandler(silence)
    try:
        with redirect_stdout(sys.stderr):
            station.load_config(text.getvalue())
            return station.load_instrument(name, update_snapshot=False)
    except Exception as error:
        with suppress(KeyError):
            Instrument.find_instrument(known_as).close()
        mistake = isinstance(
            error, ImportError | AttributeError | TypeError | KeyError | ValueError
        )
        kind = InputError if mistake or type(error) is RuntimeError else BackendError
        raise kind(f"qcodes.station: {name} could not be opened: {brief(error)}") from None
    finally:
        log.removeHandler(silence)
