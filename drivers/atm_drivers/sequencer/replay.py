"""From a sequencer's outcomes to the shots that it must have played."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from atm_tracker.driver_api import BackendError, Block, Ints, RealTimeController, State


def replay_block(
    controller: RealTimeController,
    state: State,
    outcome: ArrayLike,
    time_s: ArrayLike,
    *,
    played: Any = None,
    probe: Any = None,
    idle: Ints | None = None,
) -> tuple[Block, State]:
    """Raises `BackendError` where the device's own `played` or `probe` differ from the replay.

    `idle` are the periods before each shot, in a program that tells the time.
    """
    bits = np.asarray(outcome, dtype=np.uint8)
    trace = controller.trace(state, bits, idle)
    block = Block.from_trace(trace, bits, np.asarray(time_s, dtype=float))
    for what, found, expected in (
        ("carrier", played, block.carrier),
        ("probe", probe, block.probe),
    ):
        if found is not None and len(wrong := np.flatnonzero(np.asarray(found) != expected)):
            raise BackendError(
                f"mismatch at shot {wrong[0] + 1} of {len(bits)}: the {what} is {found[wrong[0]]} "
                f"on the sequencer, but {expected[wrong[0]]} by the Python rule"
            )
    if len(block):  # Counting periods would drift from the device's clock, and turn the tones.
        trace.state.head["time_s"] = block.time_s[-1] + controller.period_s
    return block, trace.state
