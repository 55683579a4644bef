"""Find the resonance, and prove the feedback's sign, from dwells at fixed carriers.

A dwell plays the pulse and its mirror in turn. Their difference says "the qubit is above", "below"
or nothing, whatever the readout's bias. The resonance is found once a carrier that says "above"
lies under one that says "below". A wrong sign can only give the opposite order, and a readout that
ignores the qubit gives neither.

The search is a generator: it yields a carrier, and is sent `DWELL` outcomes taken there.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from itertools import product
from typing import TypeVar

from atm_tracker.base.arrays import Bytes
from atm_tracker.base.errors import InputError
from atm_tracker.base.grid import Grid
from atm_tracker.base.units import hz
from atm_tracker.config import Config
from atm_tracker.lock.evidence import LEAST_CONTRAST
from atm_tracker.lock.neighbours import Limit, Limits
from atm_tracker.lock.trouble import Kind, Trouble
from atm_tracker.pulses.edge import measure_edge

DWELL = 16
T = TypeVar("T")
Dwells = Generator[int, Bytes, T]

_FAINTEST = 0.25  # the contrast that a search allows for, unless it knows better
_MOST_DWELLS = 80  # at one carrier: twice what six standard deviations take at that contrast
# The evidence, in nats, that a carrier says nothing. A qubit shows at three candidates or more, so
# each of them may be passed over sooner.
_GLANCE, _STARE = 1.5, 4.0

INVERTED = Trouble(
    Kind.INVERTED,
    "the feedback has the wrong sign, and the qubit reads 1 off resonance: "
    "the readout is likely inverted (change backend.invert_readout)",
)
SWAPPED = Trouble(
    Kind.SWAPPED,
    "the feedback has the wrong sign, and the qubit reads 0 off resonance: "
    "the sideband is likely swapped (change backend.swap_sideband)",
)
REVERSED = Trouble(
    Kind.REVERSED,
    "the feedback has the wrong sign: the readout is inverted, or the sideband is swapped "
    "(backend.invert_readout, backend.swap_sideband)",
)


@dataclass(frozen=True)
class Finding:
    """Where the resonance is, if it was seen, and why it cannot be tracked, if so."""

    carrier: int | None
    trouble: Trouble | None = None
    empty: bool = False
    """Whether nothing at all was seen."""
    contrast: float | None = None
    """Where a scan has measured it."""


def known_lines(config: Config, grid: Grid) -> list[int]:
    """The distances, up and down, at which `lock.lines` expects the qubit after a jump."""
    for line_hz in config.lock.lines_hz:
        if line_hz > (band_hz := grid.top * grid.step_hz):
            raise InputError(
                f"lock.lines: {hz(line_hz)} must fit into loop.band, which is {hz(band_hz)} wide."
            )
    return [
        side * round(at_hz / grid.step_hz) for at_hz in config.lock.lines_hz for side in (1, -1)
    ]


class Search:
    """One pass. A carrier needs `sigmas` of evidence before it says anything.

    `contrast` is the readout's, if it is known. A high one lets empty carriers be left sooner.
    `limits` keeps it away from other qubits on the drive line, wherever they are by now.
    """

    def __init__(
        self,
        config: Config,
        grid: Grid,
        sigmas: float,
        contrast: float | None = None,
        limits: Callable[[], Limits] = lambda: (None, None),
    ) -> None:
        self._limits = limits
        self._grid, self._window_hz, self._sigmas = grid, config.lock.window_hz, sigmas
        self._lines, edge = known_lines(config, grid), measure_edge(config.pulse.probe())
        reach_hz = abs(edge.far_edge_hz - edge.lock_offset_hz)
        self._near = max(1, round(min(1.5 * edge.sensitivity_hz, reach_hz / 2) / grid.step_hz))
        self._pitch = max(1, round(0.6 * reach_hz / grid.step_hz))
        self._fine = max(1, round(edge.sensitivity_hz / 2 / grid.step_hz))
        self._faintest = max(_FAINTEST, 0.6 * (contrast or 0))
        # Behind an outside mixer, a swapped sideband puts the probe twice the offset away.
        mixed = config.backend.kind != "sim"
        self._hint = ". With an intermediate frequency, try backend.swap_sideband" * mixed
        self._seen_contrast = 1.0  # at the last carrier that said something
        self._ones = self._shots = 0  # over the carriers that said nothing

    def nearby(self, centre: int, *, recentre: bool) -> Dwells[int | None]:
        """Check just either side of `centre`. Returns where to track from, if the edge is there."""
        low, high = self._inside(centre - self._near), self._inside(centre + self._near)
        if (yield from self._ask(low)) != 1 or (yield from self._ask(high)) != -1:
            return None
        return (yield from self._bisect(low, high, 1)) if recentre else centre

    def outward(self, centre: int, *, revisit: bool = False) -> Dwells[Finding]:
        """Search the window, nearest carriers first. It may `revisit` the centre as it goes."""
        trouble = None
        for carrier in self._candidates(centre, revisit):
            if not (says := (yield from self._ask(carrier, _GLANCE))):
                continue
            self._ones = self._shots = 0
            for direction in (says, -says):
                if bracket := (yield from self._follow(carrier, says, direction)):
                    sign = direction * says
                    found = yield from self._bisect(min(bracket), max(bracket), sign)
                    return Finding(found, None if sign == 1 else self._wrong_sign())
            low, high = self._ends()
            if not self._pitch * 2 < carrier < self._grid.top - self._pitch * 2:
                text = "the qubit seems to be at or beyond the edge of the band (loop.band)"
                trouble = Trouble(Kind.BAND_EDGE, text)
            elif not low + self._pitch * 2 < carrier < high - self._pitch * 2:
                text = f"the qubit seems to be too close to a neighbour{self._kept_from()}"
                trouble = Trouble(Kind.NEIGHBOUR, text)
        return Finding(None, trouble) if trouble else self._nothing(centre)

    def _candidates(self, centre: int, revisit: bool) -> Iterator[int]:
        """Rings of growing distance around the known lines and around `centre`."""
        top, reach = self._grid.top, round(self._window_hz / self._grid.step_hz)
        lines = [centre + line for line in self._lines]
        middles = [*(line for line in lines if line == self._inside(line)), self._inside(centre)]
        yield from map(self._inside, middles)
        for distance in range(self._pitch, min(reach, top) + self._pitch, self._pitch):
            for middle, side in product(middles, (1, -1)):
                low, high = self._ends()
                if low < middle + side * (distance - self._pitch) + side < high:
                    yield self._inside(middle + side * min(distance, reach))
            if revisit:  # A readout that comes back finds the qubit where it was.
                yield self._inside(centre + self._pitch * (-1) ** (distance // self._pitch))

    def _follow(self, carrier: int, says: int, direction: int) -> Dwells[tuple[int, int] | None]:
        """Go on from `carrier` until one says the opposite. Returns that and the last alike."""
        alike = carrier
        for _ in range(3):
            carrier = self._inside(carrier + direction * self._pitch)
            answer = yield from self._ask(carrier)
            if answer == -says and carrier != alike:
                return alike, carrier
            if answer == says:
                alike = carrier
        return None

    def _bisect(self, low: int, high: int, sign: int) -> Dwells[int]:
        while high - low > self._fine:
            middle, lead = (low + high) // 2, 0
            for _ in range(math.ceil(0.5 / self._seen_contrast**2)):  # three standard deviations
                above, below = _sides((yield middle))
                lead += above - below
            low, high = (middle, high) if sign * lead > 0 else (low, middle)
        return (low + high) // 2

    def _ask(self, carrier: int, patience: float = _STARE) -> Dwells[int]:
        """+1 if the qubit is above `carrier`, −1 if below, 0 if the outcomes do not tell."""
        above = below = ones = pairs = 0
        faintest = self._faintest
        while pairs < _MOST_DWELLS * DWELL // 2:
            outcome = yield carrier
            sides, pairs = _sides(outcome), pairs + DWELL // 2
            above, below, ones = above + sides[0], below + sides[1], ones + int(outcome.sum())
            lead = above - below
            if lead and lead**2 >= self._sigmas**2 * (above + below):
                self._seen_contrast = abs(lead) / pairs
                return 1 if lead > 0 else -1
            # The log-likelihood ratio of no contrast to the faintest, in the normal approximation.
            variance = max((above + below) / pairs, 0.6 * faintest)
            if faintest * (faintest * pairs / 2 - abs(lead)) > patience * variance:
                break
        self._ones, self._shots = self._ones + ones, self._shots + 2 * pairs
        return 0

    def _inside(self, carrier: int) -> int:
        low, high = self._ends()
        return min(max(carrier, low), high)

    def _ends(self) -> tuple[int, int]:
        """The lowest and the highest carrier that may be played."""
        grid = self._grid

        def place(limit: Limit) -> int:
            return min(max(round((limit.frequency_hz - grid.low_hz) / grid.step_hz), 0), grid.top)

        below, above = self._limits()
        return place(below) if below else 0, place(above) if above else grid.top

    def _kept_from(self) -> str:
        sides = zip(("below", "above"), self._limits(), strict=True)
        return "".join(
            f"; {side} {hz(limit.frequency_hz, 7)} is left to {limit.neighbour}"
            for side, limit in sides
            if limit
        )

    def _wrong_sign(self) -> Trouble:
        if self._shots < 4 * DWELL:
            return REVERSED
        return INVERTED if self._ones > self._shots / 2 else SWAPPED

    def _nothing(self, centre: int) -> Finding:
        text, share = f"no resonance {self._covered(centre)}", self._ones / max(self._shots, 1)
        if share == 0:
            text += ", and every shot reads 0: the readout may be stuck"
            return Finding(None, Trouble(Kind.READS_ZERO, text))
        if share > 0.7:
            text += ", and most shots read 1: the readout may be stuck or inverted"
            return Finding(None, Trouble(Kind.READS_ONE, text))
        if share > 0.25:
            text = (
                f"poor readout: {share:.0%} of the shots read 1 wherever they are played, and "
                f"there is no contrast of {LEAST_CONTRAST} or more {self._covered(centre)}"
            )
            return Finding(None, Trouble(Kind.READS_RANDOM, text), empty=True)
        return Finding(None, Trouble(Kind.NO_RESONANCE, text + self._hint), empty=True)

    def _covered(self, centre: int) -> str:
        """The range that was searched, and the key that limited it."""
        grid, window = self._grid, hz(self._window_hz)
        centre_hz, top_hz = grid.to_hz(centre), grid.to_hz(grid.top)
        low_hz, high_hz = centre_hz - self._window_hz, centre_hz + self._window_hz
        lines = [line for line in self._lines if 0 <= centre + line <= grid.top]
        also = ", or as near to the lines of lock.lines inside loop.band" * bool(lines)
        if self._lines and not lines:
            also = ", and loop.band reaches none of lock.lines"
        also += self._kept_from()
        if grid.low_hz <= low_hz and high_hz <= top_hz:
            return f"within {window} of {hz(centre_hz, 9)} (lock.window){also}"
        ends = f"{hz(max(low_hz, grid.low_hz), 9)} to {hz(min(high_hz, top_hz), 9)}"
        return f"from {ends} (loop.band cuts lock.window, {window}, short){also}"


def _sides(outcome: Bytes) -> tuple[int, int]:
    """How many pairs of pulse and mirror say "above", and how many "below"."""
    pulse, mirror = outcome[0::2], outcome[1::2]
    return int((mirror > pulse).sum()), int((pulse > mirror).sum())
