"""Quantum Machines OPX+ and OPX1000, with the loop closed in QUA."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from atm_drivers.opx.backend import OpxBackend, OpxGroup
    from atm_drivers.opx.tracker import QuaTracker

__all__ = ["OpxBackend", "OpxGroup", "QuaTracker"]

# The SDK reads this when it is imported. Its log would otherwise go to standard output.
os.environ.setdefault("QM_DISABLE_STREAMOUTPUT", "1")


def __getattr__(name: str) -> Any:
    """Load on first use, so that `[opx]` can be read without the vendor's package."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "tracker" if name == "QuaTracker" else "backend"
    return getattr(import_module(f"{__name__}.{module}"), name)
