"""Zurich Instruments SHFQC, SHFSG and HDAWG, with the loop closed on the sequencer."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from atm_drivers.zurich.backend import ZurichBackend

__all__ = ["ZurichBackend"]


def __getattr__(name: str) -> Any:
    """Load on first use, so that `[zurich]` can be read without the vendor's packages."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from atm_drivers.zurich.backend import ZurichBackend

    return ZurichBackend
