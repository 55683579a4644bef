"""The simulated qubit, its noise, and studies that run on it.

`SimulatedQubit` loads on first use, so that a config with a `[sim]` section loads without numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from atm_sim.qubit import SimulatedQubit

__all__ = ["SimulatedQubit"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'atm_sim' has no attribute {name!r}")
    return getattr(import_module("atm_sim.qubit"), name)
