"""Zurich Instruments SHFQC, SHFSG and HDAWG, with the loop closed on the sequencer."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from atm_drivers.zurich.backend import ZurichBackend, ZurichGroup
    from atm_drivers.zurich.follower import ZurichFollower

__all__ = ["ZurichBackend", "ZurichFollower", "ZurichGroup"]
_MODULES = {"ZurichBackend": "backend", "ZurichFollower": "follower", "ZurichGroup": "backend"}


def __getattr__(name: str) -> Any:
    """Load on first use, so that `[zurich]` can be read without the vendor's packages."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
