"""The wire format. Headers, requests and replies are JSON; shots are raw arrays."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from atm_tracker.base.errors import InputError
from atm_tracker.base.status import Event, Status
from atm_tracker.noise.forecast import Forecast

PROTOCOL = 1
TOPICS = ("shots", "status", "events", "logs")
MAX_REQUEST_BYTES = 65_536
ALL = "*"  # in place of a qubit's name


class Ambiguous(InputError):
    """A request that names no qubit, where that matters. Nothing was done."""


class Header(Struct, frozen=True):
    """The second frame of every published message, after the topic."""

    protocol: int
    run_id: str
    qubit: str
    sequence: int
    """Counts from 0 for each topic and run."""
    unix_time_s: float
    body: Any


class ShotsBody(Struct, frozen=True):
    first_shot: int
    count: int
    arrays: dict[str, str]
    """The name and numpy dtype of each further frame, in order."""


class Log(Struct, frozen=True):
    """A record of Python's logging in the service, such as a driver's warning."""

    level: str
    logger: str
    message: str


class RecentWarning(Struct, frozen=True):
    message: str
    age_s: float


class ServiceStatus(Status, frozen=True):
    """The tracker's status, and what only the service knows."""

    run_id: str
    qubit: str
    simulated: bool
    data_age_s: float
    """Since the last block of shots."""
    holders: list[str]
    """Who keeps the tracker held."""
    shots_left: int
    """Of a `run` command."""
    warnings: tuple[RecentWarning, ...] = ()
    """The last few that differ, the oldest first."""
    qubits: dict[str, "ServiceStatus"] = msgspec.field(default_factory=dict)
    """Each one's own, if this is the status of several. It then has the worst of their states."""
    forecast: Forecast | None = None
    """None in the status of several qubits, and from a service of an earlier release."""


class FullState(Struct, frozen=True):
    """What a late joiner needs."""

    status: ServiceStatus
    publish: str
    record: str | None
    config: dict[str, Any]
    events: list[Event]
    """The most recent ones."""
    sequences: dict[str, int]
    """The number that each topic's next message will have."""
    topic_prefix: str = ""
    """With several qubits, this one's name and a slash."""


class Reply(Struct, frozen=True):
    protocol: int
    run_id: str
    qubit: str
    unix_time_s: float
    ok: bool
    result: Any = None
    error: str | None = None
    bad_input: bool = False
    ambiguous: bool = False


class Request(Struct, frozen=True, tag_field="command", forbid_unknown_fields=True, kw_only=True):
    protocol: Annotated[int, Meta(ge=1, le=PROTOCOL)] = PROTOCOL
    qubit: Annotated[str, Meta(max_length=64)] | None = None


Holder = Annotated[str, Meta(pattern=r"^[\w .:@-]{1,64}\Z")]
OPERATOR = "operator"  # the holder of a hold that names none


class GetStatus(Request, tag="status", frozen=True):
    pass


class GetState(Request, tag="state", frozen=True):
    pass


class Hold(Request, tag="hold", frozen=True):
    holder: Holder = OPERATOR


class Resume(Request, tag="resume", frozen=True):
    holder: Holder | None = None
    """The hold to end. None ends them all."""


class RunShots(Request, tag="run", frozen=True):
    shots: Annotated[int, Meta(ge=1, le=10**12)]
    holder: Holder = OPERATOR


class SetCarrier(Request, tag="set_carrier", frozen=True):
    carrier_hz: float


class Configure(Request, tag="configure", frozen=True):
    settings: Annotated[dict[str, Any], Meta(min_length=1)]


class Relock(Request, tag="relock", frozen=True):
    pass


class Stop(Request, tag="stop", frozen=True):
    pass


Command = GetStatus | GetState | Hold | Resume | RunShots | SetCarrier | Configure | Relock | Stop
COMMANDS = [str(kind.__struct_config__.tag) for kind in Request.__subclasses__()]
decode_request = msgspec.json.Decoder(Command).decode


def refuse_if_ambiguous(command: Command, qubits: list[str]) -> None:
    """For a command that names none of several qubits.

    One that is sent for the sake of the carrier in its reply is for all only if it says so.
    """
    of_one = isinstance(command, GetState | SetCarrier)
    for_carrier = isinstance(command, GetStatus | RunShots) or (
        isinstance(command, Hold) and command.holder != OPERATOR
    )
    if of_one or (for_carrier and command.qubit is None):
        raise Ambiguous(
            f"{command.__struct_config__.tag}: this service tracks {', '.join(qubits)}, so name "
            f"one{'' if of_one else f' (or {ALL} for all)'}: with --qubit {qubits[0]}, "
            f'Client(address, qubit="{qubits[0]}"), or "qubit" in the request.'
        )
