"""What `compile` reports alike for every sequencer."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

from atm_tracker.driver_api import Compiled, Config, errors_prefixed, hz

FORMAT_VERSION = 1
Row = tuple[str, str]


def compile_each(
    config: Config,
    device: str,
    compile_one: Callable[[str], Compiled],
    file_name: Callable[[str, str], str] = "{}/{}".format,
) -> Compiled:
    """Merge what `compile_one` makes of each qubit's name. Each result has its `warnings`.

    With `[[qubits]]`, the results go under "qubits", and the files to `file_name(qubit, file)`.
    """
    each = {}
    for name in config.each():
        with errors_prefixed(name) if config.qubits else nullcontext():
            each[name] = compile_one(name)
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "device": device}
    if not config.qubits:
        (one,) = each.values()
        return Compiled(one.files, header | one.result, one.rows)
    files, rows, warnings = dict[str, str | bytes](), list[Row](), list[str]()
    for name, one in each.items():
        files |= {file_name(name, file): content for file, content in one.files.items()}
        rows += [("qubit", name), *one.rows]
        warnings += [f"{name}: {warning}" for warning in one.result["warnings"]]
    results = {name: one.result for name, one in each.items()}
    return Compiled(files, header | {"qubits": results, "warnings": warnings}, rows)


def common_rows(result: Mapping[str, Any], program: str, oscillator: Row, *own: Row) -> list[Row]:
    """One qubit's rows: its program, band and oscillator, the vendor's `own`, and the check.

    `oscillator` is the vendor's word for it, and any text to follow its range.
    """
    band, tuned = (
        " to ".join(hz(end, 8) for end in result[key]) for key in ("band_hz", "oscillator_hz")
    )
    checked = f"equal to the Python rule on all of {result['checked_shots']:,} shots"
    unchecked = "NOT CHECKED: the listing has an unknown instruction"
    return [
        ("program", f"{result['rule']} {program}"),
        ("band", f"{band}, in steps of {hz(result['resolution_hz'])}"),
        (oscillator[0], tuned + oscillator[1]),
        *own,
        ("check", checked if result["checked_shots"] else unchecked),
    ]
