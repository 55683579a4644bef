"""`ctl`."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec
from cyclopts import Parameter

from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, parse_option, seconds
from atm_tracker.cli.common import AsJson, configured, report
from atm_tracker.config.loading import parse_overrides
from atm_tracker.service.client import Client
from atm_tracker.service.messages import ALL, Ambiguous, ServiceStatus
from atm_tracker.service.wording import health_rows, overview_rows, warning_lines

Control = Annotated[
    str | None, Parameter(help="The service's control address. tcp://127.0.0.1:5556 by default.")
]
Keys = Annotated[Path | None, Parameter(help="The folder of CURVE keys, if the service has them.")]
ServiceConfig = Annotated[
    Path | None, Parameter(name="--config", help="Take the address and the keys from this config.")
]
_ARGUMENTS = {"run": "a number of shots", "set-carrier": 'a frequency, such as "18.001 GHz"'}


def connect(
    config: Path | None, control: str | None, keys: Path | None, **timeouts_s: float
) -> Client:
    stream = configured(config, ()).stream
    address = control or stream.control.replace("//*:", "//0.0.0.0:").replace(
        "0.0.0.0", "127.0.0.1"
    )
    return Client(address, qubit=None, keys=keys or stream.keys, **timeouts_s)


def ctl(
    command: Literal[
        "status", "wait", "hold", "resume", "run", "set-carrier", "configure", "relock", "stop"
    ] = "status",
    /,
    *arguments: str,
    qubit: str | None = None,
    control: Control = None,
    keys: Keys = None,
    config: ServiceConfig = None,
    timeout: str | None = None,
    as_json: AsJson = False,
) -> None:
    """Send a command to a running service, and print its status.

    Parameters
    ----------
    command
        What to do. `wait` waits for the lock, and `run` plays some shots and then holds.
    arguments
        As in `run 50`, `set-carrier "18.001 GHz"` and `configure gain="5 kHz"`.
    qubit
        The one to command, if the service has several. By default all.
    timeout
        How long to wait: by default 60 s for the lock or for shots, 120 s for slow instruments, and
        5 s for an answer.
    """
    timeout_s = parse_option("--timeout", timeout, "time") if timeout else None
    timeouts_s = {"timeout_s": timeout_s, "command_timeout_s": timeout_s} if timeout_s else {}
    client = connect(config, control, keys, **timeouts_s)
    try:
        status = _send(client if qubit is None else client.of(qubit), command, arguments, timeout_s)
    except Ambiguous:
        status = _send(client.of(ALL), command, arguments, timeout_s)
    result = msgspec.json.decode(msgspec.json.encode(status))  # NaN becomes null
    report(result, overview_rows(status.qubits) if status.qubits else _rows(status), as_json)


def _send(
    client: Client, command: str, arguments: tuple[str, ...], timeout_s: float | None
) -> ServiceStatus:
    if command == "configure":
        settings = parse_overrides(text.removeprefix("controller.") for text in arguments)
        status = client.configure(**settings)
    elif bool(arguments) != (command in _ARGUMENTS):
        raise InputError(f"{command} takes {_ARGUMENTS.get(command, 'no arguments')}.")
    elif command == "run":
        if not (shots := " ".join(arguments)).isdecimal() or len(shots) > 12:
            raise InputError(f"run: {shots!r} must be a whole number of shots, 12 digits at most.")
        status = client.retrack(int(shots), timeout_s=timeout_s or 60.0)
    elif command == "set-carrier":
        status = client.set_carrier(parse_option(command, " ".join(arguments), "frequency"))
    elif command == "wait":
        status = client.wait_until_locked(timeout_s or 60.0)
    else:
        status = getattr(client, command)()
    return status


def _rows(status: ServiceStatus) -> list[tuple[str, str]]:
    rows = [
        ("qubit", status.qubit + " (simulated)" * status.simulated),
        ("state", f"{status.state}: {status.reason}"),
        ("carrier", hz(status.carrier_hz, 11)),
        ("gain", hz(status.gain_hz, 3)),
        ("outcome rate", f"{status.outcome_rate:.2f}"),
        *health_rows(status),
        ("shots", f"{status.shots:,}, the last {seconds(status.data_age_s, 2)} ago"),
    ]
    if status.holders:
        rows.append(("held by", ", ".join(status.holders)))
    return rows + [("warning", line) for line in warning_lines(status)]
