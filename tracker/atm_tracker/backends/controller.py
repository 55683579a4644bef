"""Whether a back end can run a controller. `run`, `selftest`, `calibrate` and `tune` ask here."""

from atm_tracker.backends.seam import Backend
from atm_tracker.config import Config
from atm_tracker.control.base import Controller
from atm_tracker.control.build import build_controller
from atm_tracker.control.rules import Rule


def controller_for(config: Config, backend: Backend, rule: Rule | None = None) -> Controller:
    """Build the config's controller, or `rule`'s, and load it into `backend`.

    If the back end cannot run it, this raises `InputError`, and the back end stays as it was.
    """
    controller = build_for(config, backend, rule)
    backend.load(controller)
    return controller


def build_for(config: Config, backend: Backend, rule: Rule | None = None) -> Controller:
    """The first half of `controller_for`, for a caller that guards its calls to the back end."""
    return build_controller(
        config, backend.grid, rule, any_probe=backend.any_probe, evenly_spaced=backend.counts_shots
    )
