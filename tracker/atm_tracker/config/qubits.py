"""`[qubit]`, and the entries of `[[qubits]]`: their names, and what each one overrides."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, cast

from pydantic import AfterValidator

from atm_tracker.base.errors import InputError
from atm_tracker.config.fields import Flag, Section
from atm_tracker.config.pulse import pulse_table

MAX_QUBITS = 64
_RESERVED = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\..*)?", re.I)


def _printable(name: str) -> str:
    if not (name.isprintable() and 0 < len(name) <= 64):
        raise ValueError(f"{name[:80]!r} must be 1 to 64 printable characters.")
    return name


Name = Annotated[str, AfterValidator(_printable)]


class QubitSection(Section):
    name: Name = "qubit"
    one_of_several: Flag = False
    """Set for each entry of `[[qubits]]`. A simulated qubit then draws its noise by its name."""
    line: Name | None = None
    """Qubits that name the same drive line, or the same sensor, take turns."""
    sensor: Name | None = None

    def shares_line(self, other: "QubitSection") -> bool:
        return self.line is not None and self.line == other.line

    def shares_sensor(self, other: "QubitSection") -> bool:
        return self.sensor is not None and self.sensor == other.sensor


def expand(table: Mapping[str, Any], where: str) -> dict[str, dict[str, Any]]:
    """Each qubit's whole table, by name. Tables are merged key by key, and lists are replaced."""
    entries = table["qubits"]
    if not (isinstance(entries, list | tuple) and all(isinstance(e, Mapping) for e in entries)):
        raise InputError(f"{where}qubits: must be entries in double brackets, as in [[qubits]].")
    if not 1 <= len(entries) <= MAX_QUBITS:
        raise InputError(
            f"{where}qubits: there are {len(entries):,} entries, and a config takes "
            f"1 to {MAX_QUBITS}."
        )
    common = {key: value for key, value in table.items() if key != "qubits"}
    tables, errors, taken = {}, [], dict[str, str]()
    for index, entry in enumerate(entries):
        name, key = entry.get("name"), f"qubits[{index}]"
        if flaw := _flaw(name):
            errors.append(f"{where}{key}.name: {flaw}")
        elif first := taken.get(name.casefold()):
            errors.append(
                f"{where}{key}.name: {name!r} is also the name of {first}. Each qubit needs its "
                "own folder, and Windows does not tell capitals from small letters."
            )
        elif "qubits" in entry:
            errors.append(f"{where}{key}.qubits: an entry cannot have entries of its own.")
        else:
            taken[name.casefold()] = f"{key}, {name!r}"
            merged = _merged(common, {key: entry[key] for key in entry if key != "name"})
            if isinstance(own := merged.get("qubit", {}), Mapping):
                merged["qubit"] = {**own, "name": name, "one_of_several": True}
            tables[name] = merged
    if errors:
        raise InputError("\n".join(errors))
    return tables


def _flaw(name: Any) -> str | None:
    if not isinstance(name, str):
        return 'each entry needs a name in quotes, as in name = "Q1".'
    if not (name.isprintable() and 0 < len(name) <= 64 and len(name.encode()) <= 200):
        return f"{name[:80]!r} must be 1 to 64 printable characters, and 200 bytes at most."
    if re.search(r'[<>:"/\\|?*]|^[ .]|[ .]$', name) or _RESERVED.fullmatch(name):
        return (
            f'{name!r} cannot be a folder on Windows. Leave out < > : " / \\ | ? *, a space or '
            "a point at either end, and device names such as CON, AUX, NUL and COM1."
        )
    return None


def _merged(common: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(common)
    for key, value in own.items():
        below = pulse_table(common.get(key))
        both = isinstance(value, Mapping) and isinstance(below, Mapping)
        merged[key] = _merged(cast(Mapping[str, Any], below), value) if both else value
    return merged
