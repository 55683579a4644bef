"""The interface to the hardware for several qubits: one ordinary back end each, on one clock."""

import time
from collections.abc import Mapping
from contextlib import ExitStack

from atm_tracker.backends.seam import Backend, Options, openers
from atm_tracker.base.errors import InputError
from atm_tracker.base.plugins import load_plugin
from atm_tracker.config import Config
from atm_tracker.config.group import share_line

_NAP_S = 0.005


class BackendGroup:
    """One thread goes round the qubits, and calls each one's back end in turn.

    So no call may wait for shots that a device plays by itself: `run` returns what has arrived,
    and `end_round` does the waiting. All `time_s` count from one origin. `drain`, `pause`, `load`,
    `reconnect` and `close` of one back end must let the others go on.
    """

    round_s = 0.0
    """For how long a qubit may have to wait for its next turn, if that is long."""

    def __init__(self, backends: Mapping[str, Backend], kind: type = Backend) -> None:
        members = backends.values() if isinstance(backends, Mapping) else ()
        if not members or not all(isinstance(each, kind) for each in members):
            raise InputError(f"backends: give a dict with a {kind.__name__} for each qubit's name.")
        self.backends = dict(backends)

    def share_line(self, first: Config, second: Config) -> bool:
        """Whether one's probes reach the other. Their searches are then kept apart."""
        return share_line(first, second)

    def turn(self, qubit: str) -> int | None:
        """How many shots `qubit` may still play in this round. None is one call of `run`."""
        return None

    def end_round(self, shots: int) -> None:
        """Called after each round, with the number of shots that it brought."""
        if not shots:
            time.sleep(_NAP_S)

    def close(self) -> None:
        """Close every back end, which may be closed already, and release what they share."""
        with ExitStack() as closing:
            for backend in self.backends.values():
                closing.callback(backend.close)


def require_qubits(qubits: Mapping[str, Config]) -> Mapping[str, Config]:
    """The argument of a group that users make themselves, if it is `config.qubits`."""
    configs = qubits.values() if isinstance(qubits, Mapping) else ()
    if not configs or not all(isinstance(each, Config) for each in configs):
        raise InputError("qubits: give config.qubits, of a config that has [[qubits]].")
    return qubits


def open_group(config: Config, options: Options, given: BackendGroup | None = None) -> BackendGroup:
    """Call the `open_group(qubits, options)` beside the back end's entry point. Or take `given`."""
    if given is not None:
        if not isinstance(given, BackendGroup):
            raise InputError("backend: it plays one qubit, and the config has [[qubits]].")
        if options.dry_run:
            raise InputError("dry_run: a back end that is passed in has no twin. Leave one out.")
        if given.backends.keys() != config.qubits.keys():
            raise InputError(
                f"backend: it plays {', '.join(given.backends)}, and has to play the config's "
                f"qubits, {', '.join(config.qubits)}."
            )
        return given
    kind = next(iter(config.each().values())).backend.kind
    with load_plugin(openers(kind, options), kind, "open_group") as opener:
        if opener is None:
            raise InputError(f"qubits: the back end {kind!r} takes one qubit only.")
        group: BackendGroup = opener(config.qubits, options)
    return group
