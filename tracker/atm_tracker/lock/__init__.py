"""Whether the tracker is locked, and the search when it is not."""

from atm_tracker.base.arrays import Ints
from atm_tracker.base.jit import kernel


@kernel
def watch_shot(watch: Ints, carrier: int, probe: int, outcome: int) -> bool:
    """False: a back end need not end a block early. Those of the first release may ask."""
    return False
