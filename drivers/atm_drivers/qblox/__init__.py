"""Qblox Cluster, with the loop closed in Q1ASM."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from atm_drivers.qblox.backend import QbloxBackend, QbloxGroup

__all__ = ["QbloxBackend", "QbloxGroup"]


def __getattr__(name: str) -> Any:
    """Load on first use, so that `[qblox]` can be read without the vendor's package."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from atm_drivers.qblox import backend

    return getattr(backend, name)
