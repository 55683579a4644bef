"""`TrackerGroup`: a tracker for each entry of `[[qubits]]`, taken in turn by one thread."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from atm_tracker.backends.group import BackendGroup, open_group
from atm_tracker.backends.seam import Backend, Options, choose_seed
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.status import Status
from atm_tracker.config.group import errors_prefixed, named
from atm_tracker.config.loading import Config, ConfigSource, load_config
from atm_tracker.control.rules import Rule
from atm_tracker.files.outputs import check_unused
from atm_tracker.lock.neighbours import Neighbours
from atm_tracker.loop.length import Length
from atm_tracker.loop.tracker import Tracker, closing_status

Left = Callable[[], int | None]
"""How many more shots a qubit is to play. None is no end."""


class TrackerGroup:
    """Tracks all qubits of a config. The arguments are `Tracker`'s, and `out` gets a folder each.

    `group["Q1"]` is that qubit's `Tracker`, which takes every command. Its own `run` plays that
    qubit alone.
    """

    def __init__(
        self,
        config: ConfigSource,
        *,
        out: str | Path | None = None,
        seed: int | None = None,
        rule: Rule | None = None,
        backend: BackendGroup | None = None,
        dry_run: bool = False,
        real_time: bool = False,
        duration_s: float | None = None,
    ) -> None:
        self.config = config = load_config(config)
        if not config.qubits:
            raise InputError("config: it has no [[qubits]]. For one qubit, use Tracker.")
        if out is not None:
            check_unused(Path(out))
        options = Options(choose_seed(seed), dry_run, real_time, duration_s)
        self.backends = open_group(config, options, backend)
        self._members: dict[str, _Member] = {}
        self.trackers: Mapping[str, Tracker] = self._members
        try:
            for name, own in self.backends.backends.items():
                with errors_prefixed(name):
                    self._members[name] = _Member(self, config.qubits[name], options, own, rule)
            self._neighbours = Neighbours(
                config.qubits,
                lambda name: self._members[name].status,
                self.backends.share_line,
            )
            for name, member in self._members.items():  # only now, as any qubit might be refused
                member._engine.supervisor.keep_within(partial(self._neighbours.limits, name))
                member._record(None if out is None else Path(out, name))
        except BaseException:
            self.close("failed")
            raise

    def __getitem__(self, qubit: str) -> Tracker:
        return self._members[named(qubit, self._members)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    @property
    def status(self) -> dict[str, Status]:
        return {name: member.status for name, member in self._members.items()}

    def run(
        self, shots: float | None = None, *, duration_s: float | None = None
    ) -> dict[str, Status]:
        """Play this many more shots on each qubit, or for this long.

        A qubit that is held stays so, unless all are. If one runs out of retries, the others
        finish, and then it raises `BackendError`.
        """
        for _ in self.rounds(shots, duration_s=duration_s):
            pass
        if faults := self.faults():
            raise BackendError(faults)
        return self.status

    def rounds(
        self, shots: float | None = None, *, duration_s: float | None = None
    ) -> Iterable[dict[str, Status]]:
        """`run`, with a pause after each round in which the caller gets the status."""
        members = self._members
        going = {name: each._length(shots, duration_s) for name, each in members.items()}
        all_held = all(each._engine.held for each in members.values())
        for member in members.values():
            if member.idle and (all_held or not member._engine.held):
                member.resume()
        while going := self._unfinished(going):
            self.step({name: length.left for name, length in going.items()})
            yield self.status

    def retrack(self, shots: float) -> dict[str, Status]:
        """Run `shots` shots on each qubit, then hold them all."""
        try:
            self.run(shots)
        finally:
            self.hold()
        return self.status

    def step(self, left: Mapping[str, Left] | None = None) -> dict[str, int]:
        """Give each qubit, or each in `left`, one turn. Returns the number of shots by qubit."""
        played = {}
        for name in self._members if left is None else left:
            with errors_prefixed(name):
                played[name] = self._turn(name, left[name] if left else lambda: None)
        for name, message in self._neighbours.warnings():
            self._members[name].log("warning", message)
        self.backends.end_round(sum(played.values()))
        return played

    def faults(self) -> str:
        """A line for each qubit that has run out of retries."""
        retries = {name: member._engine.retries for name, member in self._members.items()}
        return "\n".join(f"{name}: {each.fault}" for name, each in retries.items() if each.used_up)

    def hold(self) -> None:
        """Hold all qubits. Only then are instruments that they share free."""
        for member in self._members.values():
            member.hold()

    def resume(self) -> None:
        for member in self._members.values():
            member.resume()

    def close(self, status: str = "finished") -> None:
        """Release the instruments, and complete the records."""
        with ExitStack() as closing:
            closing.callback(self.backends.close)
            for member in reversed(self._members.values()):
                closing.callback(
                    member.close, "failed" if member._engine.retries.used_up else status
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        self.close(closing_status(kind))

    def _unfinished(self, lengths: dict[str, Length]) -> dict[str, Length]:
        for name, length in lengths.items():
            if length.left() <= 0:
                self._members[name]._drain()
        members = self._members
        return {n: each for n, each in lengths.items() if each.left() > 0 and not members[n].idle}

    def _turn(self, name: str, left: Left) -> int:
        member, played = self._members[name], 0
        while not member._engine.retries.waiting:
            turn = self.backends.turn(name)
            most = min((each for each in (turn, left()) if each is not None), default=None)
            if most is not None and most <= 0:
                break
            played += (shots := Tracker.step(member, most))
            if turn is None or not shots:
                break
        return played


def open_trackers(
    config: Config, backend: Any = None, **options: Any
) -> tuple[Tracker | TrackerGroup, Mapping[str, Tracker]]:
    """A tracker or a group, as the config asks, and each qubit's tracker by name."""
    if not config.qubits:
        tracker = Tracker(config, backend=backend, **options)
        return tracker, {config.qubit.name: tracker}
    group = TrackerGroup(config, backend=backend, **options)
    return group, group.trackers


class _Member(Tracker):
    def __init__(
        self,
        group: TrackerGroup,
        config: Config,
        options: Options,
        backend: Backend,
        rule: Rule | None,
    ) -> None:
        self._group = group
        self._load(config, options, backend, rule, simulated=config.backend.kind == "sim")

    def step(self, max_shots: int | None = None) -> int:
        name, first = self.info.qubit, self.status.shots
        end = first + (max_shots or self.backend.block_shots)
        return self._group.step({name: lambda: end - self.status.shots})[name]
