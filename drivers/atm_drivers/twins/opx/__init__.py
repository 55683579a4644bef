"""An OPX on loopback, behind the unmodified SDK."""

import atm_drivers.opx  # noqa: F401 (It has to quieten the SDK before that is imported.)
from atm_drivers.twins.opx.backend import open_group, open_twin
from atm_drivers.twins.opx.twin import OpxTwin

__all__ = ["OpxTwin", "open_group", "open_twin"]
