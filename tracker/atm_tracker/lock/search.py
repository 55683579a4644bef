"""Find the resonance, and prove the feedback's sign, from looks at fixed carriers.

A look plays the pulse and its mirror in turn. Their difference says "the qubit is above", "below"
or nothing, whatever the readout's bias. The resonance is found once a carrier that says "above"
lies under one that says "below". A wrong sign can only give the opposite order, and a readout that
ignores the qubit gives neither.

The search is a generator: it yields a carrier, and is sent `DWELL` outcomes taken there.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import TypeVar

from atm_tracker.base.arrays import Bytes
from atm_tracker.base.grid import Grid
from atm_tracker.base.units import hz
from atm_tracker.pulses.edge import Edge

DWELL = 16
T = TypeVar("T")
Looks = Generator[int, Bytes, T]

INVERTED = (
    "the feedback has the wrong sign, and the qubit reads 1 off resonance: "
    "the readout is likely inverted (change backend.invert_readout)"
)
SWAPPED = (
    "the feedback has the wrong sign, and the qubit reads 0 off resonance: "
    "the sideband is likely swapped (change backend.swap_sideband)"
)
REVERSED = (
    "the feedback has the wrong sign: the readout is inverted, or the sideband is swapped "
    "(backend.invert_readout, backend.swap_sideband)"
)


@dataclass(frozen=True)
class Finding:
    """Where the resonance is, if it was seen, and why it cannot be tracked, if so."""

    carrier: int | None
    trouble: str | None = None


class Search:
    """One pass. `sigmas` is the evidence that a look needs before it says anything."""

    def __init__(self, grid: Grid, edge: Edge, window_hz: float, sigmas: float) -> None:
        self._grid, self._window_hz, self._sigmas = grid, window_hz, sigmas
        reach_hz = abs(edge.far_edge_hz - edge.lock_offset_hz)
        self._near = max(1, round(min(1.5 * edge.sensitivity_hz, reach_hz / 2) / grid.step_hz))
        self._pitch = max(1, round(0.6 * reach_hz / grid.step_hz))
        self._fine = max(1, round(edge.sensitivity_hz / 2 / grid.step_hz))
        self._ones = self._shots = 0  # over the looks that said nothing

    def nearby(self, centre: int, *, recentre: bool) -> Looks[int | None]:
        """Check just either side of `centre`. Returns where to track from, if the edge is there."""
        low, high = self._inside(centre - self._near), self._inside(centre + self._near)
        if (yield from self._look(low, 2)) != 1 or (yield from self._look(high, 2)) != -1:
            return None
        return (yield from self._bisect(low, high, 1)) if recentre else centre

    def outward(self, centre: int) -> Looks[Finding]:
        """Search the window, nearest carriers first."""
        trouble = None
        for carrier in self._candidates(centre):
            if not (says := (yield from self._look(carrier, 1))):
                continue
            self._ones = self._shots = 0
            for direction in (says, -says):
                if bracket := (yield from self._follow(carrier, says, direction)):
                    sign = direction * says
                    found = yield from self._bisect(min(bracket), max(bracket), sign)
                    return Finding(found, None if sign == 1 else self._wrong_sign())
            if not self._pitch * 2 < carrier < self._grid.top - self._pitch * 2:
                trouble = "the qubit seems to be at or beyond the edge of the band (loop.band)"
        return Finding(None, trouble or self._nothing(centre))

    def _candidates(self, centre: int) -> Iterator[int]:
        yield centre
        reach = round(self._window_hz / self._grid.step_hz)
        for distance in range(self._pitch, min(reach, self._grid.top) + self._pitch, self._pitch):
            for side in (1, -1):
                if 0 < centre + side * (distance - self._pitch) + side < self._grid.top:
                    yield self._inside(centre + side * min(distance, reach))

    def _follow(self, carrier: int, says: int, direction: int) -> Looks[tuple[int, int] | None]:
        """Go on from `carrier` until a look says the opposite. Returns that and the last alike."""
        alike = carrier
        for _ in range(3):
            carrier = self._inside(carrier + direction * self._pitch)
            answer = yield from self._look(carrier, 2)
            if answer == -says and carrier != alike:
                return alike, carrier
            if answer == says:
                alike = carrier
        return None

    def _bisect(self, low: int, high: int, sign: int) -> Looks[int]:
        while high - low > self._fine:
            middle = (low + high) // 2
            above, below = _votes((yield middle))
            low, high = (middle, high) if sign * (above - below) > 0 else (low, middle)
        return (low + high) // 2

    def _look(self, carrier: int, min_dwells: int) -> Looks[int]:
        """+1 if the qubit is above `carrier`, −1 if below, 0 if the outcomes do not tell."""
        above = below = ones = 0
        for dwell in range(1, 25):
            outcome = yield carrier
            votes = _votes(outcome)
            above, below, ones = above + votes[0], below + votes[1], ones + int(outcome.sum())
            lead = above - below
            if lead and lead**2 >= self._sigmas**2 * (above + below):
                return 1 if lead > 0 else -1
            if dwell >= min_dwells and abs(lead) < 0.3 * dwell * DWELL / 2:
                break
        self._ones, self._shots = self._ones + ones, self._shots + dwell * DWELL
        return 0

    def _inside(self, carrier: int) -> int:
        return min(max(carrier, 0), self._grid.top)

    def _wrong_sign(self) -> str:
        if self._shots < 4 * DWELL:
            return REVERSED
        return INVERTED if self._ones > self._shots / 2 else SWAPPED

    def _nothing(self, centre: int) -> str:
        text = f"no resonance within {hz(self._window_hz)} of {hz(self._grid.to_hz(centre), 9)}"
        if self._ones == 0:
            return f"{text}, and every shot reads 0: the readout may be stuck"
        if self._ones > 0.7 * self._shots:
            return f"{text}, and most shots read 1: the readout may be stuck or inverted"
        return text


def _votes(outcome: Bytes) -> tuple[int, int]:
    """How many pairs of pulse and mirror say "above", and how many "below"."""
    pulse, mirror = outcome[0::2], outcome[1::2]
    return int((mirror > pulse).sum()), int((pulse > mirror).sum())
