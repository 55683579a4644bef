"""`TrackerGroup`: a tracker for each entry of `[[qubits]]`, taken in turn by one thread."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from atm_tracker.backends.group import BackendGroup, open_group
from atm_tracker.backends.seam import Options, choose_seed
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.status import Status
from atm_tracker.config.group import errors_prefixed, named
from atm_tracker.config.loading import Config, ConfigSource, load_config
from atm_tracker.control.rules import Rule
from atm_tracker.files.outputs import check_unused
from atm_tracker.lock.neighbours import Neighbours
from atm_tracker.loop.engine import Engine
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
        self._engines: dict[str, Engine] = {}
        try:
            for name, own in self.backends.backends.items():
                qubit = config.qubits[name]
                with errors_prefixed(name):
                    simulated = qubit.backend.kind == "sim"
                    self._engines[name] = Engine(qubit, options, own, rule, simulated=simulated)
            self._neighbours = Neighbours(
                config.qubits, lambda name: self._engines[name].status, self.backends.share_line
            )
            for name, engine in self._engines.items():  # only now, as any qubit might be refused
                engine.supervisor.pace.regular_s = self.backends.round_s
                engine.supervisor.keep_within(partial(self._neighbours.limits, name))
                if out is not None:
                    engine.record(Path(out, name))
        except BaseException:
            self.close("failed")
            raise
        self.trackers: Mapping[str, Tracker] = {
            name: Tracker._of(engine, partial(self._step_alone, name))
            for name, engine in self._engines.items()
        }

    def __getitem__(self, qubit: str) -> Tracker:
        return self.trackers[named(qubit, self.trackers)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._engines)

    @property
    def status(self) -> dict[str, Status]:
        return {name: engine.status for name, engine in self._engines.items()}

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
            errors = (each.retries.error for each in self._engines.values() if each.retries.used_up)
            raise BackendError(faults) from next(errors)
        return self.status

    def rounds(
        self, shots: float | None = None, *, duration_s: float | None = None
    ) -> Iterable[dict[str, Status]]:
        """`run`, with a pause after each round in which the caller gets the status."""
        engines = self._engines
        going = {name: each.length(shots, duration_s) for name, each in engines.items()}
        all_held = all(each.held for each in engines.values())
        for engine in engines.values():
            if engine.idle and (all_held or not engine.held):
                engine.resume()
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
        for name in self._engines if left is None else left:
            with errors_prefixed(name):
                played[name] = self._turn(name, left[name] if left else lambda: None)
        for name, message in self._neighbours.warnings():
            self._engines[name].journal.log("warning", message)
        self.backends.end_round(sum(played.values()))
        return played

    def faults(self) -> str:
        """A line for each qubit that has run out of retries."""
        retries = {name: engine.retries for name, engine in self._engines.items()}
        return "\n".join(f"{name}: {each.fault}" for name, each in retries.items() if each.used_up)

    def hold(self) -> None:
        """Hold all qubits. Only then are instruments that they share free."""
        for engine in self._engines.values():
            engine.hold()

    def resume(self) -> None:
        for engine in self._engines.values():
            engine.resume()

    def close(self, status: str = "finished") -> None:
        """Release the instruments, and complete the records."""
        with ExitStack() as closing:
            closing.callback(self.backends.close)
            for engine in reversed(self._engines.values()):
                closing.callback(engine.close, "failed" if engine.retries.used_up else status)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        self.close(closing_status(kind))

    def _unfinished(self, lengths: dict[str, Length]) -> dict[str, Length]:
        for name, length in lengths.items():
            if length.left() <= 0:
                self._engines[name].drain()
        engines = self._engines
        return {n: each for n, each in lengths.items() if each.left() > 0 and not engines[n].idle}

    def _step_alone(self, name: str, max_shots: int | None) -> int:
        engine = self._engines[name]
        end = engine.status.shots + (max_shots or engine.backend.block_shots)
        return self.step({name: lambda: end - engine.status.shots})[name]

    def _turn(self, name: str, left: Left) -> int:
        engine, played = self._engines[name], 0
        while not engine.retries.waiting:
            turn = self.backends.turn(name)
            most = min((each for each in (turn, left()) if each is not None), default=None)
            if most is not None and most <= 0:
                break
            played += (shots := engine.step(most))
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
