"""Keep searching until there is a carrier to track from, and say what stands in the way."""

import re
from collections.abc import Callable

from atm_tracker.base.grid import Grid
from atm_tracker.base.status import LockState
from atm_tracker.config import Config
from atm_tracker.lock.neighbours import Limits
from atm_tracker.lock.scan import scan
from atm_tracker.lock.search import Dwells, Search, known_lines
from atm_tracker.lock.trouble import OF_THE_READOUT, Trouble, kind_of

_SCAN_EVERY = 8  # passes that fail, since a scan takes as long as a few


class Finder:
    """`announce` hears of each new trouble, and `scanned` of what each scan has measured."""

    def __init__(
        self,
        config: Config,
        grid: Grid,
        announce: Callable[[LockState, str], None],
        scanned: Callable[[float | None], None],
    ) -> None:
        self._config, self._grid, self._announce, self._scanned = config, grid, announce, scanned
        known_lines(config, grid)
        self.limits: Callable[[], Limits] = lambda: (None, None)
        """How far a search may go towards other qubits on the drive line."""
        self.trouble: Trouble | None = None
        """Why the last whole pass of the search, or the proof after it, failed."""
        self._cause: Trouble | None = None  # the trouble that the scans have settled on
        self._last_cause: Trouble | None = None

    def clear(self) -> None:
        self.trouble = self._cause = self._last_cause = None

    def find(
        self,
        centre: int,
        contrast: float | None,
        *,
        recentre: bool,
        confirm: bool,
        checks_failed: bool,
    ) -> Dwells[int]:
        """Search around `centre`, after a scan if the checks failed where a search had succeeded.

        With `confirm`, the state stays "lost" until the search widens.
        """
        if checks_failed:
            if (carrier := (yield from self._scan(centre))) is not None:
                return carrier
            self.report(self._cause)
        passes = 0
        while True:
            # Passes may go on for days, so later ones ask for more evidence against a chance find.
            sigmas, expected = (6, None) if passes else (4, contrast)
            search = Search(self._config, self._grid, sigmas, expected, lambda: self.limits())
            if (carrier := (yield from search.nearby(centre, recentre=recentre))) is not None:
                return carrier
            if confirm and not self.trouble:
                self._announce("searching", "the loss is confirmed; searching outward")
            revisit = kind_of(self.trouble) in OF_THE_READOUT
            finding = yield from search.outward(centre, revisit=revisit)
            if finding.carrier is not None and not finding.trouble:
                return finding.carrier
            self.report((self._cause if finding.empty else None) or finding.trouble)
            passes += 1
            if finding.empty and passes % _SCAN_EVERY == 2:
                if (carrier := (yield from self._scan(centre))) is not None:
                    return carrier
                self.report(self._cause)

    def report(self, trouble: Trouble | None, *, following: bool = False) -> None:
        """Announce a trouble. One that differs from the last only in its figures is no news."""
        if trouble and _without_figures(trouble) != _without_figures(self.trouble):
            self.trouble = trouble
        if self.trouble and following:
            self._announce(
                "lost", f"{self.trouble.text}; a search has to wait for your program to end"
            )
        elif self.trouble:
            self._announce("searching", f"{self.trouble.text}; still trying")

    def _scan(self, centre: int) -> Dwells[int | None]:
        """The carrier of a single line. A cause replaces another only once it was seen twice."""
        probe, check_hz = self._config.pulse.probe(), self._config.lock.check_offset_hz
        found = yield from scan(self._grid, probe, centre, check_hz)
        self._scanned(found.contrast)
        if not self._cause or kind_of(found.trouble) == kind_of(self._last_cause):
            self._cause = found.trouble
        self._last_cause = found.trouble
        return found.carrier


def _without_figures(trouble: Trouble | None) -> Trouble | None:
    return trouble and Trouble(trouble.kind, re.sub(r"[\d.]+( [kMG]?Hz)?", "", trouble.text))
