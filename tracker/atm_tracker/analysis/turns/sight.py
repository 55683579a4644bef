"""Which shots had the qubit in sight. Short turns have many that are not `confirmed`."""

import math

import numpy as np
from scipy import special

from atm_tracker.analysis.turns.model import Model
from atm_tracker.base.arrays import Bools, Floats
from atm_tracker.record.run import Run

_RISK = 1e-3  # that a shot which is used came after the trouble
_TROUBLES = 1e-4  # in a shot, before the outcomes are seen
_EXPLAINED_NATS = 6.0
_LONGEST = 2**13  # shots from a trouble to its flag


def in_sight(run: Run, lost_s: Floats, reach_hz: float) -> Bools:
    """The confirmed shots, and those that lead up to one with no loss, as after a long pause.

    A shot that was played beyond `reach_hz` from the next lock may have missed the plateau.
    """
    good = np.flatnonzero(run.confirmed)
    if not len(good):
        return run.confirmed
    index, locked = np.arange(len(run)), np.flatnonzero(run.locked)
    following, relocked = (
        at[np.minimum(at.searchsorted(index), len(at) - 1)] for at in (good, locked)
    )
    losses = lost_s.searchsorted(run.time_s, "right")
    # After a loss, only a lock shows that the trouble is over.
    locks = np.maximum.accumulate(np.where(run.locked, losses, -1))
    led = (locks == losses) & (losses == losses[following]) & (index < following)
    near = np.abs(run.played_hz - run.carrier_hz[relocked]) < reach_hz
    used = np.asarray((run.confirmed | (led & near)) & ~_dark(run))
    # A new lock has a whole proof behind it, even if it is lost again before it is confirmed.
    used[locked[np.diff(losses[locked], prepend=losses[locked[0]]) > 0]] = True
    return used


def _dark(run: Run) -> Bools:
    """Stretches with 2 ones or fewer where 15 are due, which chance gives once in 10⁵ shots.

    The qubit was out of range, though perhaps too briefly for the lock to end.
    """
    size = int(15 / max(run.outcome[run.confirmed].mean(), 0.05))
    ones = np.append(0, np.cumsum(run.outcome, dtype=np.int64))
    starts = np.flatnonzero(ones[size:] - ones[:-size] <= 2)
    begun = np.bincount(starts, minlength=len(run) + 1)
    return np.asarray(
        np.cumsum(begun - np.bincount(starts + size, minlength=len(run) + 1))[:-1] > 0
    )


def unconfirmed_ends(run: Run, used: Bools, lost_s: Floats) -> list[tuple[slice, bool]]:
    """The shots from a `used` one to the next loss or to the end, and whether it is a loss."""
    spans, good = dict[int, tuple[slice, bool]](), np.flatnonzero(used)
    stops = run.time_s.searchsorted(lost_s[lost_s <= run.time_s[-1]], "right").tolist()
    last_locked = len(run) - int(run.locked[::-1].argmax())
    for stop, lost in [*((stop, True) for stop in stops), (last_locked, False)]:
        if before := good.searchsorted(stop):
            start = int(good[before - 1]) + 1
            spans.setdefault(start, (slice(start, stop), lost))
    return [(span, lost) for span, lost in spans.values() if 1 < span.stop - span.start < _LONGEST]


def healthy_shots(
    run: Run, model: Model, detuning_hz: Floats, variance_hz2: Floats, *, lost: bool
) -> int:
    """How many of these shots came before any trouble, which is certain if they end in a loss.

    The detuning is what the filter expected before each shot. In trouble, the qubit is above all
    shots or below them, or the readout gives ones at some fixed rate.
    """
    above = special.ndtr(detuning_hz / np.sqrt(model.blur_hz**2 + variance_hz2))
    flips = [np.where(run.probe == 0, 1 - side, side) for side in (above, 0.0, 1.0)]
    flips += [np.full(len(run), share) for share in (0.0, 0.25, 0.5, 0.75, 1.0)]
    ones = np.clip(model.dark + model.contrast * np.array(flips), 0.02, 0.98)
    nats = np.log(np.where(run.outcome, ones, 1 - ones)) * (run.probe <= 1)
    troubled = np.cumsum((nats[1:] - nats[0])[:, ::-1], axis=1)[:, ::-1]
    if lost and troubled.max() < _EXPLAINED_NATS:
        return 0  # It may have had any cause, from the first shot on.
    waits_s = np.diff(run.time_s, prepend=run.time_s[0] - np.diff(run.time_s).max())
    most = max(float(troubled.max()), 0.0)
    odds = np.exp(troubled - most).mean(axis=0) * _TROUBLES * waits_s / waits_s.mean()
    return int(odds.cumsum().searchsorted(_RISK * (odds.sum() + (not lost) * math.exp(-most))))
