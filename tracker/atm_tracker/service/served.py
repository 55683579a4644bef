"""One qubit of a service: who holds it, what it is told, and the status that clients get."""

import time

import msgspec

from atm_tracker.base.errors import ServiceError
from atm_tracker.base.units import seconds
from atm_tracker.loop.tracker import Tracker
from atm_tracker.service import messages
from atm_tracker.service.feed import Feed
from atm_tracker.service.messages import ALL, OPERATOR, Command, ServiceStatus

_STALL_S = 2.0
_MAX_HOLDERS = 100
_WORST_FIRST = ("fault", "lost", "searching", "held", "locked")


class ServedQubit:
    """`status` may be called from any thread, and the rest only from the loop's.

    `round_s` is how long the qubit may have to wait for its turn.
    """

    def __init__(self, tracker: Tracker, *, simulated: bool, round_s: float = 0.0) -> None:
        self.tracker, self._simulated = tracker, simulated
        self.feed = Feed(tracker.info, self.status)
        tracker.add_sink(self.feed)
        self._holders, self._stalls = list[str](), 0
        self._stall_s = _STALL_S + round_s + 3 / tracker.config.loop.shot_rate_hz
        self._fresh_s, self._seen = time.monotonic(), tracker.status
        self._until: int | None = None  # the count of shots at which a `run` command ends
        self.ended = self._commanded = False

    def left(self) -> int | None:
        """The shots to go of a `run` command."""
        until = self._until
        return None if until is None else max(until - self.tracker.status.shots, 0)

    def after_turn(self) -> None:
        if self.tracker.status.shots > self._seen.shots:
            stalled = time.monotonic() - self._fresh_s > self._stall_s
            self._stalls += stalled and self._seen.state == "locked"
            self._fresh_s = time.monotonic()
        if self.left() == 0:
            self.tracker.hold()
            self._until = None
        self._seen = self.tracker.status

    def status(self) -> ServiceStatus:
        left = self.left()  # read first: zero must not come with an older state
        fields = msgspec.structs.asdict(self.tracker.status)
        age_s, engine = time.monotonic() - self._fresh_s, self.tracker._engine
        fields["interruptions"] += self._stalls
        if self.ended:
            fields |= {"state": "held", "reason": "the service has stopped"}
        elif fields["state"] == "locked" and age_s > self._stall_s:
            reason = f"the back end has given no shots for {seconds(age_s, 2)}"
            reason += ", and is busy with a command" * self._commanded
            fields |= {"state": "fault", "reason": reason, "last_shot_locked": False}
        return ServiceStatus(
            **fields,
            run_id=self.tracker.info.run_id,
            qubit=self.tracker.info.qubit,
            simulated=self._simulated,
            data_age_s=age_s,
            holders=list(self._holders),
            shots_left=0 if left is None else max(left, 1),
            warnings=tuple(self.feed.warnings()),
            forecast=engine.forecast(engine.supervisor.since.host_now_s()),
        )

    def carry_out(self, command: Command) -> None:
        self._commanded, before = True, (self._holders, self._until)
        try:
            self._obey(command)
        except Exception:  # A refused command leaves no hold behind.
            self._holders, self._until = before
            raise
        finally:
            self._commanded, self._seen = False, self.tracker.status

    def _obey(self, command: Command) -> None:
        tracker = self.tracker
        match command:
            case messages.Hold(holder):
                self._add_holder(holder)
                tracker.hold()
                self._until = None
            case messages.Resume(holder):
                self._holders = [name for name in self._holders if holder not in (name, None)]
                if self._holders:
                    message = f"{holder} ended its hold; still held by {', '.join(self._holders)}"
                    tracker.log("command", message, command="resume", holder=holder)
                else:
                    tracker.resume()
                    self._until = None
            case messages.RunShots(shots, holder):
                self._refuse_if_in_use(holder)
                self._add_holder(holder)
                tracker.log("command", f"run {shots} shots, then hold", command="run", shots=shots)
                tracker.resume()
                self._until = tracker.status.shots + shots
            case messages.SetCarrier(carrier_hz):
                tracker.set_carrier(carrier_hz)
            case messages.Configure(settings):
                self._refuse_if_in_use(OPERATOR)  # It may upload to the instruments.
                tracker.configure(**settings)
            case messages.Relock():
                tracker.relock()

    def _add_holder(self, holder: str) -> None:
        if holder not in self._holders:
            if len(self._holders) >= _MAX_HOLDERS:
                raise ServiceError(f"There are {_MAX_HOLDERS} holds already. Resume to end them.")
            self._holders = [*self._holders, holder]

    def _refuse_if_in_use(self, asker: str) -> None:
        if others := set(self._holders) - {asker, OPERATOR}:
            raise ServiceError(f"The instruments are held by {', '.join(sorted(others))}.")


def summary(qubits: dict[str, ServiceStatus]) -> ServiceStatus:
    """All qubits in one status: the worst state, and no carrier."""
    each = list(qubits.values())
    worst = min(each, key=lambda status: _WORST_FIRST.index(status.state))
    alike = sum(status.state == worst.state for status in each)
    reason = f"{alike} of {len(each)} qubits; {worst.qubit}: {worst.reason}"
    return ServiceStatus(
        state=worst.state,
        reason=reason,
        carrier_hz=0.0,
        gain_hz=0.0,
        outcome_rate=0.0,
        shots=sum(status.shots for status in each),
        locked_shots=sum(status.locked_shots for status in each),
        time_s=max(status.time_s for status in each),
        last_shot_locked=all(status.last_shot_locked for status in each),
        interruptions=sum(status.interruptions for status in each),
        run_id=each[0].run_id,
        qubit=ALL,
        simulated=each[0].simulated,
        data_age_s=max(status.data_age_s for status in each),
        holders=[name for name in each[0].holders if all(name in s.holders for s in each)],
        shots_left=max(status.shots_left for status in each),
        qubits=qubits,
    )
