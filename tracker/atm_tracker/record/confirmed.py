"""Which shots are confirmed in a record of format 1 or 2, where only its events tell."""

from collections.abc import Iterable
from itertools import chain, pairwise

import numpy as np

from atm_tracker.base.arrays import Ints
from atm_tracker.base.status import Event
from atm_tracker.record.events import UNREADABLE
from atm_tracker.record.layout import RunInfo

_BALANCE_DELAY = 200  # shots from a jump to its flag, in format 1
_CHECKS_TO_FLAG = 100  # at most, from a trouble to its flag, with the poorest readout that locks


def unconfirmed_spans(info: RunInfo, events: Iterable[Event], end: int) -> Ints:
    """Rows of the first and the stop of the shots before each loss, and of those at the end."""
    if info.format_version == 1:
        lost = [e.shot for e in events if e.kind == "lock" and e.data["state"] == "lost"]
        return np.array([(at - _BALANCE_DELAY, at) for at in lost], dtype=np.int64).reshape(-1, 2)
    lock = info.config.get("lock", {})
    lag = round(
        _CHECKS_TO_FLAG * max(lock.get("check_every", 0), 20) * max(lock.get("evidence", 1), 1)
    )
    spans = [(end - lag if info.confirmed_to is None else info.confirmed_to, end)]
    state, paused_at = "", None  # where a lock was interrupted, while nothing has been said of it
    for event, following in pairwise(chain(events, [Event("", end, 0.0, 0.0, "")])):
        if UNREADABLE in event.data:
            spans.append((event.shot, following.shot))
        if event.kind != "lock":
            continue
        was_locked, state = state == "locked", event.data["state"]
        paused_at = event.shot if was_locked else paused_at
        if isinstance(since := event.data.get("unconfirmed_from"), int):
            spans.append((since, event.shot))
            paused_at = None
        elif state == "lost" and paused_at is not None:
            spans.append((paused_at - lag, event.shot))
            paused_at = None
    return np.array(spans, dtype=np.int64)
