"""Track with QCoDeS instruments, and use the tracker from QCoDeS.

The names load on first use, so that `[qcodes]` can be read where qcodes is not installed.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from atm_drivers.qcodes.awg import Awg, Waveform
    from atm_drivers.qcodes.backend import QcodesBackend
    from atm_drivers.qcodes.dataset import save_run
    from atm_drivers.qcodes.group import QcodesGroup
    from atm_drivers.qcodes.instrument import TrackerInstrument

__all__ = ["Awg", "QcodesBackend", "QcodesGroup", "TrackerInstrument", "Waveform", "save_run"]
_MODULES = dict(
    zip(__all__, ("awg", "backend", "group", "instrument", "awg", "dataset"), strict=True)
)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    except ModuleNotFoundError as error:
        message = f"{name} needs {error.name}. Install atm-tracker with its [qcodes] extra."
        raise ModuleNotFoundError(message, name=error.name) from None
