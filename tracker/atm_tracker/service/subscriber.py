"""Turn published frames back into values, and notice what is missing."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import msgspec
import numpy as np

from atm_tracker.base.arrays import Bools, Bytes, Floats
from atm_tracker.base.errors import ServiceError
from atm_tracker.base.status import Event
from atm_tracker.service.messages import PROTOCOL, Header, Log, ServiceStatus, ShotsBody

_BODIES = {"status": ServiceStatus, "events": Event, "logs": Log}


@dataclass(frozen=True, eq=False)
class Shots:
    """Consecutive shots, with the arrays of a `Run`. `carrier_hz` is the estimate."""

    first_shot: int
    time_s: Floats
    carrier_hz: Floats
    outcome: Bytes
    probe: Bytes
    locked: Bools
    larmor_hz: Floats | None = None
    sigma_hz: Floats | None = None
    played_hz: Floats = field(default_factory=lambda: np.zeros(0))
    """Where each shot was played: beside the estimate if it was a check or a scouting shot."""
    check: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))

    def __post_init__(self) -> None:
        """A service of the first release sends neither, and plays every shot at the estimate."""
        if not len(self.played_hz):
            object.__setattr__(self, "played_hz", self.carrier_hz)
        if not len(self.check):
            object.__setattr__(self, "check", np.zeros(len(self), dtype=bool))

    def __len__(self) -> int:
        return len(self.outcome)


@dataclass(frozen=True)
class Gap:
    """This many messages of a topic were missed. For "shots", also how many shots."""

    topic: str
    messages: int
    shots: int = 0


@dataclass(frozen=True)
class Restart:
    """What follows comes from a new run of the service."""

    run_id: str


Message = Shots | ServiceStatus | Event | Log | Gap | Restart


class Decoder:
    """Follows one service's messages."""

    def __init__(self, run_id: str) -> None:
        self._run_id, self._expected = run_id, dict[str, int]()
        self._next_shot: int | None = None

    def decode(self, frames: list[bytes], topics: Mapping[str, bool]) -> Iterator[Message]:
        """The message, after any `Restart` or `Gap`. Of a topic set to False, only a `Restart`."""
        topic, header = (
            frames[0].decode().split("/")[-1],
            msgspec.json.decode(frames[1], type=Header),
        )
        if header.protocol != PROTOCOL:
            raise ServiceError(f"The service speaks protocol {header.protocol}, we {PROTOCOL}.")
        if header.run_id != self._run_id:
            self._run_id, self._expected = header.run_id, dict.fromkeys(topics, 0)
            self._next_shot = 0
            yield Restart(header.run_id)
        if not topics.get(topic):
            return
        missed = header.sequence - self._expected.get(topic, header.sequence)
        self._expected[topic] = header.sequence + 1
        if topic != "shots":
            if missed:
                yield Gap(topic, missed)
            yield msgspec.convert(header.body, _BODIES[topic])
            return
        body = msgspec.convert(header.body, ShotsBody)
        lost = 0 if self._next_shot is None else body.first_shot - self._next_shot
        self._next_shot = body.first_shot + body.count
        if missed or lost:
            yield Gap(topic, missed, lost)
        arrays = {
            name: np.frombuffer(frame, dtype)
            for (name, dtype), frame in zip(body.arrays.items(), frames[2:], strict=True)
            if name in Shots.__dataclass_fields__
        }
        yield Shots(body.first_shot, **arrays)
