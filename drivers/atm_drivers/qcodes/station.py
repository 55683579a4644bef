"""Open the instruments that `[qcodes]` names, from a Station YAML."""

import io
import logging
import re
import sys
from collections.abc import Mapping
from contextlib import ExitStack, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from qcodes.instrument import Instrument
from qcodes.station import Station
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.link import brief
from atm_tracker.base.errors import BackendError, InputError, nearest
from atm_tracker.files.text import read_text

MAX_BYTES = 1_000_000
Entry = dict[str, Any]
"""One instrument's table in a Station YAML. An empty one stands for an instrument that is open."""


class _OneEntryStation(Station):
    def load_config_files(self, *filenames: str) -> None:
        """A Station reads its files again for each instrument, or else the user's default file."""


def instrument_names(section: QcodesSection) -> dict[str, str]:
    """The instrument behind each of the three keys."""
    return {key: getattr(section, key).split(".")[0] for key in ("awg", "carrier", "readout")}


def read_station(section: QcodesSection) -> dict[str, Entry]:
    """The entries of the instruments that we need, in the file's order."""
    names = instrument_names(section)
    if section.station is None:
        return {name: {} for name in names.values()}
    entries = _parse(section.station)
    for key, name in names.items():
        if name not in entries:
            hint = nearest(name, map(str, entries))
            raise InputError(f"qcodes.{key}: {section.station} has no instrument {name!r}. {hint}")
        entry = entries[name]
        if not (isinstance(entry, dict) and isinstance(entry.get("type"), str)):
            raise InputError(f"{section.station}: {name} needs a type: the class of its driver.")
        if not isinstance(entry.get("init") or {}, dict):
            raise InputError(f"{section.station}: init of {name} must be a table of arguments.")
    return {name: entry for name, entry in entries.items() if name in names.values()}


def open_instruments(entries: Mapping[str, Entry], resources: ExitStack) -> dict[str, Instrument]:
    """Use each instrument that is open already. Open the others, until `resources` closes."""
    found = {}
    for name, entry in entries.items():
        known_as = str((entry.get("init") or {}).get("name", name))
        if Instrument.exist(known_as):
            found[name] = Instrument.find_instrument(known_as)
        elif not entry:
            raise InputError(
                f"qcodes.station: no instrument {name!r} is open, so this must name a Station YAML."
            )
        else:
            found[name] = _load(name, entry, known_as)
            resources.callback(found[name].close)
    return found


def find_part(section: QcodesSection, key: str, instruments: Mapping[str, Instrument]) -> Any:
    """What a name such as "source.frequency" stands for."""
    first, *rest = getattr(section, key).split(".")
    part: Any = instruments[first]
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
    if re.search(r"\.invalid\b", address := str(entry.get("address"))):
        raise InputError(
            f"qcodes.station: the address of {name}, {address}, is a placeholder. "
            "Put in your instrument's, or use --dry-run."
        )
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
