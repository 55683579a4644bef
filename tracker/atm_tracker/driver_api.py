"""All that a driver may rely on, besides the names of `atm_tracker` itself.

Each name loads on first use, so that a driver's config section loads without numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from atm_tracker.backends.compiled import Compiled as Compiled
    from atm_tracker.backends.group import BackendGroup as BackendGroup
    from atm_tracker.backends.group import require_qubits as require_qubits
    from atm_tracker.backends.one_shot import OneShotBackend as OneShotBackend
    from atm_tracker.backends.one_shot import ShotDiscarded as ShotDiscarded
    from atm_tracker.backends.seam import Backend as Backend
    from atm_tracker.backends.seam import Block as Block
    from atm_tracker.backends.seam import Options as Options
    from atm_tracker.backends.seam import choose_seed as choose_seed
    from atm_tracker.backends.selftest import Failed as Failed
    from atm_tracker.backends.selftest import Found as Found
    from atm_tracker.backends.selftest import Skipped as Skipped
    from atm_tracker.backends.selftest import Step as Step
    from atm_tracker.backends.selftest import Steps as Steps
    from atm_tracker.backends.selftest_steps import CommonSteps as CommonSteps
    from atm_tracker.base.arrays import Bools as Bools
    from atm_tracker.base.arrays import Bytes as Bytes
    from atm_tracker.base.arrays import Complexes as Complexes
    from atm_tracker.base.arrays import Floats as Floats
    from atm_tracker.base.arrays import Ints as Ints
    from atm_tracker.base.errors import BackendError as BackendError
    from atm_tracker.base.errors import FinalError as FinalError
    from atm_tracker.base.errors import InputError as InputError
    from atm_tracker.base.errors import RuleError as RuleError
    from atm_tracker.base.errors import nearest as nearest
    from atm_tracker.base.grid import Grid as Grid
    from atm_tracker.base.jit import kernel as kernel
    from atm_tracker.base.units import format_quantity as format_quantity
    from atm_tracker.base.units import hz as hz
    from atm_tracker.base.units import seconds as seconds
    from atm_tracker.config.fields import Count as Count
    from atm_tracker.config.fields import Delay as Delay
    from atm_tracker.config.fields import Duration as Duration
    from atm_tracker.config.fields import File as File
    from atm_tracker.config.fields import Flag as Flag
    from atm_tracker.config.fields import Frequency as Frequency
    from atm_tracker.config.fields import Number as Number
    from atm_tracker.config.fields import Offset as Offset
    from atm_tracker.config.fields import Problem as Problem
    from atm_tracker.config.fields import Section as Section
    from atm_tracker.config.fields import key_of as key_of
    from atm_tracker.config.fields import quantity as quantity
    from atm_tracker.config.group import errors_prefixed as errors_prefixed
    from atm_tracker.config.group import take_turns as take_turns
    from atm_tracker.config.loading import Config as Config
    from atm_tracker.config.loading import ConfigSource as ConfigSource
    from atm_tracker.config.loading import load_config as load_config
    from atm_tracker.control.base import Controller as Controller
    from atm_tracker.control.base import State as State
    from atm_tracker.control.build import build_controller as build_controller
    from atm_tracker.control.build import build_dwell as build_dwell
    from atm_tracker.control.checks import Checks as Checks
    from atm_tracker.control.real_time import RealTimeController as RealTimeController
    from atm_tracker.control.rules import Rule as Rule
    from atm_tracker.files.text import read_text as read_text
    from atm_tracker.pulses.probe import Probe as Probe
    from atm_tracker.pulses.response import flip_probability as flip_probability
    from atm_tracker.pulses.response import relaxation_rates as relaxation_rates
    from atm_tracker.pulses.sampled import SampledPulse as SampledPulse

_NAMES = {
    "backends.compiled": "Compiled",
    "backends.group": "BackendGroup require_qubits",
    "backends.one_shot": "OneShotBackend ShotDiscarded",
    "backends.seam": "Backend Block Options choose_seed",
    "backends.selftest": "Failed Found Skipped Step Steps",
    "backends.selftest_steps": "CommonSteps",
    "base.arrays": "Bools Bytes Complexes Floats Ints",
    "base.errors": "BackendError FinalError InputError RuleError nearest",
    "base.grid": "Grid",
    "base.jit": "kernel",
    "base.units": "format_quantity hz seconds",
    "config.fields": "Count Delay Duration File Flag Frequency Number Offset Problem Section "
    "key_of quantity",
    "config.group": "errors_prefixed take_turns",
    "config.loading": "Config ConfigSource load_config",
    "control.base": "Controller State",
    "control.build": "build_controller build_dwell",
    "control.checks": "Checks",
    "control.real_time": "RealTimeController",
    "control.rules": "Rule",
    "files.text": "read_text",
    "pulses.probe": "Probe",
    "pulses.response": "flip_probability relaxation_rates",
    "pulses.sampled": "SampledPulse",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}
__all__ = list(_HOMES)

if not TYPE_CHECKING:  # or a type checker would take any name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"atm_tracker.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
