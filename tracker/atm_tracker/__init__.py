"""Single-shot qubit frequency tracking with the ATM pulse.

The names in `__all__` are the public API. Each loads on first use, so that `Client` and
`--help` start without numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from atm_tracker.analysis import analyze as analyze
    from atm_tracker.backends.one_shot import OneShotBackend as OneShotBackend
    from atm_tracker.backends.one_shot import ShotDiscarded as ShotDiscarded
    from atm_tracker.backends.seam import Backend as Backend
    from atm_tracker.backends.seam import Block as Block
    from atm_tracker.backends.seam import Grid as Grid
    from atm_tracker.backends.seam import Options as Options
    from atm_tracker.base.errors import BackendError as BackendError
    from atm_tracker.base.errors import InputError as InputError
    from atm_tracker.base.errors import RuleError as RuleError
    from atm_tracker.base.errors import ServiceError as ServiceError
    from atm_tracker.base.errors import ServiceTimeout as ServiceTimeout
    from atm_tracker.base.status import Event as Event
    from atm_tracker.base.status import Status as Status
    from atm_tracker.calibration.measure import calibrate as calibrate
    from atm_tracker.config import Config as Config
    from atm_tracker.config import load_config as load_config
    from atm_tracker.config.fields import Section as Section
    from atm_tracker.control.rules import Rule as Rule
    from atm_tracker.design import design_pulse as design_pulse
    from atm_tracker.loop.group import TrackerGroup as TrackerGroup
    from atm_tracker.loop.replay import replay as replay
    from atm_tracker.loop.track import track as track
    from atm_tracker.loop.tracker import Tracker as Tracker
    from atm_tracker.noise.forecast import Forecast as Forecast
    from atm_tracker.pulses.atm import AtmPulse as AtmPulse
    from atm_tracker.pulses.edge import measure_edge as measure_edge
    from atm_tracker.pulses.probe import Probe as Probe
    from atm_tracker.pulses.ramsey import RamseyPulse as RamseyPulse
    from atm_tracker.pulses.response import flip_probability as flip_probability
    from atm_tracker.pulses.slr import SlrPulse as SlrPulse
    from atm_tracker.record.reader import iter_run as iter_run
    from atm_tracker.record.reader import load_run as load_run
    from atm_tracker.record.run import Run as Run
    from atm_tracker.service.client import Client as Client
    from atm_tracker.service.server import Service as Service
    from atm_tracker.service.subscriber import Gap as Gap
    from atm_tracker.service.subscriber import Restart as Restart
    from atm_tracker.service.subscriber import Shots as Shots

_HOMES = {
    "AtmPulse": "pulses.atm",
    "Backend": "backends.seam",
    "BackendError": "base.errors",
    "Block": "backends.seam",
    "Client": "service.client",
    "Config": "config",
    "Event": "base.status",
    "Forecast": "noise.forecast",
    "Gap": "service.subscriber",
    "Grid": "backends.seam",
    "InputError": "base.errors",
    "OneShotBackend": "backends.one_shot",
    "Options": "backends.seam",
    "Probe": "pulses.probe",
    "RamseyPulse": "pulses.ramsey",
    "Restart": "service.subscriber",
    "Rule": "control.rules",
    "RuleError": "base.errors",
    "Run": "record.run",
    "Section": "config.fields",
    "Service": "service.server",
    "ServiceError": "base.errors",
    "ServiceTimeout": "base.errors",
    "ShotDiscarded": "backends.one_shot",
    "Shots": "service.subscriber",
    "SlrPulse": "pulses.slr",
    "Status": "base.status",
    "Tracker": "loop.tracker",
    "TrackerGroup": "loop.group",
    "analyze": "analysis",
    "calibrate": "calibration.measure",
    "design_pulse": "design",
    "flip_probability": "pulses.response",
    "iter_run": "record.reader",
    "load_config": "config",
    "load_run": "record.reader",
    "measure_edge": "pulses.edge",
    "replay": "loop.replay",
    "track": "loop.track",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'atm_tracker' has no attribute {name!r}")
    return getattr(import_module(f"atm_tracker.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
