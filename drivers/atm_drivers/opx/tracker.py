"""Tracking inside a user's own QUA program."""

from typing import Any

from atm_drivers.opx.check import check_macro
from atm_drivers.opx.drive import QuaConfig, plan_drive
from atm_drivers.opx.follow import Follower
from atm_drivers.opx.macro import Macro
from atm_drivers.sequencer.shot import lower_shot
from atm_tracker.backends.seam import Backend
from atm_tracker.base.errors import InputError
from atm_tracker.config.loading import ConfigSource, load_config
from atm_tracker.control.base import Controller
from atm_tracker.control.build import build_controller
from atm_tracker.control.real_time import RealTimeController
from atm_tracker.control.rules import Rule


class QuaTracker:
    """One qubit's probes and rule for the OPX. Make it before `with program()`.

    `qua_config` is the lab's, and is left as it is. `rule` replaces the configured controller.
    The QUA is checked against the Python rule here, and a difference is an `InputError`.
    """

    def __init__(
        self, config: ConfigSource, qua_config: QuaConfig, *, rule: Rule | Controller | None = None
    ) -> None:
        self.config = config = load_config(config).one()
        self.drive = plan_drive(config, qua_config)
        self.grid = self.drive.grid
        self.qua_config = self.drive.added_to(qua_config)
        """The copy with the probes, for `open_qm`."""
        self.probe_cycles = self.drive.cycles
        """How long a probe lasts, in the 4 ns that `wait` counts."""
        if not isinstance(rule, Controller):
            rule = build_controller(config, self.grid, rule)
        if not isinstance(rule, RealTimeController):
            raise InputError(
                f"controller.kind: {config.controller.kind!r} runs on the host, and the OPX needs "
                'a real-time rule: "auto", "fixed", "binary-search" or "custom".'
            )
        self.shot = lower_shot(rule, branches=False)
        self.checked_shots = check_macro(
            self.drive, self.shot, invert=config.backend.invert_readout
        )

    def declare(self) -> Macro:
        """Call once, at the top of `with program()`. Tracking starts from `loop.carrier`."""
        controller = self.shot.controller
        start = controller.start(self.grid.to_carrier(self.config.loop.carrier_hz, "loop.carrier"))
        values = self.shot.values(controller, start)
        macro = Macro(self.drive, self.shot, values, invert=self.config.backend.invert_readout)
        macro.tune()
        return macro

    def follow(self, job: Any) -> Backend:
        """A back end that reads a job's tracking shots, for `track`, `Tracker` or `Service`.

        Give those the same config and rule. It never changes, stops or closes anything.
        """
        return Follower(self.drive, job, self.config)
