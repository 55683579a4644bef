"""The one interface to the hardware: run n shots of this controller from this state."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from atm_tracker.base.arrays import Bools, Bytes, Floats, Ints
from atm_tracker.base.errors import InputError
from atm_tracker.base.grid import Grid as Grid
from atm_tracker.base.plugins import load_plugin, plugins
from atm_tracker.config import Config

if TYPE_CHECKING:
    from atm_tracker.control.base import Controller, State, Trace


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive shots, one array entry each."""

    carrier: NDArray[np.int32]
    """The place on the back end's grid at which the shot was played."""
    outcome: Bytes
    """1 if the spin flipped, with `backend.invert_readout` already applied."""
    probe: Bytes
    time_s: Floats
    """Since the back end was opened."""
    larmor_hz: Floats | None = None
    """The truth, where a simulated qubit is behind the back end."""
    sigma_hz: Floats | None = None
    """The controller's uncertainty, if it `reports_sigma`."""
    notes: tuple[str, ...] = ()
    """Mishaps that the back end got over. Each is recorded as a warning."""
    estimate: NDArray[np.int32] | None = None
    """The controller's carrier, beside which a shot may be played. If a back end leaves this and
    `check` out, the loop finds them by replaying the outcomes."""
    check: Bools | None = None
    """Which shots were check shots."""

    @classmethod
    def empty(cls, notes: tuple[str, ...] = ()) -> Self:
        """No shots, but perhaps some notes."""
        places, bits = np.zeros(0, np.int32), np.zeros(0, np.uint8)
        return cls(
            carrier=places,
            outcome=bits,
            probe=bits,
            time_s=np.zeros(0),
            notes=notes,
            estimate=places,
            check=bits > 0,
        )

    @classmethod
    def from_trace(cls, trace: "Trace", outcome: Bytes, time_s: Floats) -> Self:
        """The shots that `Controller.trace` has found from `outcome`."""
        return cls(
            carrier=trace.played.astype(np.int32),
            outcome=outcome,
            probe=trace.probe,
            time_s=time_s,
            estimate=trace.estimate.astype(np.int32),
            check=trace.check,
        )

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> Self:
        """The shots of consecutive blocks, which all have the truth and sigma, or all lack it."""

        def join(name: str) -> Any:
            arrays = [getattr(block, name) for block in blocks]
            return None if arrays[0] is None else np.concatenate(arrays)

        names = "carrier", "outcome", "probe", "time_s", "larmor_hz", "sigma_hz"
        return cls(
            **{name: join(name) for name in names},
            estimate=np.concatenate([block.estimates() for block in blocks]),
            check=np.concatenate([block.checks() for block in blocks]),
        )

    def __len__(self) -> int:
        return len(self.outcome)

    def estimates(self) -> NDArray[np.int32]:
        """`estimate`, or the played carriers where there is none."""
        return self.carrier if self.estimate is None else self.estimate

    def checks(self) -> Bools:
        """`check`, or no checks where there is none."""
        return np.zeros(len(self), dtype=bool) if self.check is None else self.check


@dataclass(frozen=True)
class Options:
    """How a back end is to be opened."""

    seed: int = 0
    dry_run: bool = False
    """Put twins in the place of the instruments."""
    real_time: bool = False
    """Pace a simulated qubit by the wall clock."""
    duration_s: float | None = None
    """The run's length, if it is known."""


class Backend(ABC):
    """Plays probes and reads outcomes. One thread at a time calls it."""

    grid: Grid
    block_shots: int = 256
    """The most shots to ask for in one call."""
    evenly_spaced: bool = True
    """Whether the shots of a block are exactly one shot period apart."""
    keeps_rate: bool = False
    """Whether shots that are not `evenly_spaced` keep to the shot rate all the same, as where each
    has the instrument's own time stamp."""
    any_probe: bool = False
    """Whether it can play probes besides the pulse and its mirror."""
    steerable: bool = True
    """False where a user's own program plays the shots, from the controller's first state on.
    The loop then only follows: it judges and records, but cannot search."""
    ended: bool = False
    """Set once a program that is followed has ended, and all its shots were returned."""
    longest_silence_s: float = 0.0
    """For how long `run` may return no shots while all is well. Ten seconds more are a fault."""

    @property
    def counts_shots(self) -> bool:
        """Whether the number of shots tells the time, as a real-time rule's tones need."""
        return self.evenly_spaced or self.keeps_rate

    @cached_property
    def can_take_back(self) -> bool:
        """Whether it has `take_back`."""
        return type(self).take_back is not Backend.take_back

    @abstractmethod
    def load(self, controller: "Controller") -> None:
        """Get ready to run `controller`, or raise `InputError` and stay as before."""

    @abstractmethod
    def run(
        self, controller: "Controller", state: "State", shots: int, watch: Ints | None = None
    ) -> tuple[Block, "State"]:
        """Run up to `shots` shots. Return them and the new state, and leave `state` as it is.

        `controller` is the loaded one, or one with the rule `still` and the same first two probes.
        `watch` is always None. It is kept for back ends of the first release.

        A device may play on after the call, up to `shots` in all. It then returns the shots that
        have arrived, which may be none. The next call is either `drain`, or `run` with the very
        state that was returned.
        """

    def drain(self) -> tuple[Block, "State"] | None:
        """Stop a device that plays on. Return the shots since the last `run`, if there are any."""
        return None

    def next_shot_s(self) -> float | None:
        """When a `run` from a new state would play its first shot. None while a device plays on,
        or if that is not known."""
        return None

    def take_back(self, keep: int) -> tuple[Block, "State"]:
        """Undo the last `run` after its first `keep` shots, as only a simulator can.

        It may then run long blocks, and still have a search start at the very shot of a loss.
        """
        raise NotImplementedError

    def pause(self) -> None:  # noqa: B027
        """Leave the instruments to others until the next `run`."""

    def reconnect(self) -> None:  # noqa: B027
        """Mend the connection after `run` raised. `load` is called next."""

    def close(self) -> None:  # noqa: B027
        """Stop our outputs and release the instruments."""


def choose_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one."""
    if seed is not None and not (isinstance(seed, int | np.integer) and 0 <= seed < 2**63):
        raise InputError(f"seed: {seed!r} must be a whole number from 0 to 2^63 - 1.")
    return secrets.randbits(32) if seed is None else int(seed)


def open_backend(config: Config, options: Options, given: Backend | None = None) -> Backend:
    """Open the back end that `backend.kind` names or, in a dry run, its twin. Or take `given`."""
    if given is not None:
        if options.dry_run:
            raise InputError("dry_run: a back end that is passed in has no twin. Leave one out.")
        return given
    kind = config.backend.kind
    with load_plugin(openers(kind, options), kind) as opener:
        backend: Backend = opener(config, options)
    return backend


def openers(kind: str, options: Options) -> Literal["backends", "twins"]:
    """The group of entry points that opens this back end."""
    if options.dry_run and kind not in plugins("twins"):
        raise InputError(f"--dry-run: the back end {kind!r} has no twin.")
    return "twins" if options.dry_run else "backends"
