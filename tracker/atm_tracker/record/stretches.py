"""Cut a run into the stretches over which a spectrum may be taken."""

from collections.abc import Iterator

import numpy as np

from atm_tracker.base.arrays import Floats
from atm_tracker.base.jit import lean_kernel
from atm_tracker.record.run import Run


class LockedStretches:
    """Finds locked shots that follow each other without a pause, across the chunks of a run.

    `period_s` is the mean spacing of such shots in the first chunk. A pause is a wait of more
    than `patience` periods.
    """

    def __init__(self, first_chunk: Run, patience: float = 50.0) -> None:
        waits_s = np.diff(first_chunk.time_s)
        usual_s = float(np.median(waits_s)) if len(waits_s) else 1.0
        self._pause_s = patience * usual_s
        self.period_s = float(waits_s[waits_s <= self._pause_s].mean()) if len(waits_s) else 1.0
        self._last_s = -np.inf

    def split(self, chunk: Run) -> Iterator[tuple[slice, bool]]:
        """Each stretch in the next chunk, and whether it continues the one before."""
        if chunk.locked.all() and not _pauses(chunk.time_s, self._pause_s):
            continues, self._last_s = (
                chunk.time_s[0] - self._last_s <= self._pause_s,
                chunk.time_s[-1],
            )
            yield slice(0, len(chunk)), bool(continues)
            return
        time_s = np.where(chunk.locked, chunk.time_s, np.nan)
        follows = np.diff(time_s, prepend=self._last_s) <= self._pause_s
        starts = chunk.locked & ~follows
        starts[:1] = chunk.locked[:1]
        ends = chunk.locked & ~np.append(follows[1:], False)
        self._last_s = time_s[-1]
        for start, end in zip(np.flatnonzero(starts), np.flatnonzero(ends), strict=True):
            yield slice(start, end + 1), bool(follows[start])


@lean_kernel
def _pauses(time_s: Floats, pause_s: float) -> int:
    count = 0
    for shot in range(len(time_s) - 1):
        count += time_s[shot + 1] - time_s[shot] > pause_s
    return count
