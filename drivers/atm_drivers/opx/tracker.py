"""Tracking inside a user's own QUA program."""

from typing import Any

from atm_drivers.opx.check import check_macro
from atm_drivers.opx.drive import QuaConfig, plan_drive
from atm_drivers.opx.follow import Follower
from atm_drivers.opx.macro import Macro
from atm_drivers.sequencer.run_ahead import require_real_time
from atm_drivers.sequencer.shot import lower_shot
from atm_tracker.driver_api import (
    Backend,
    ConfigSource,
    Controller,
    Rule,
    build_controller,
    load_config,
)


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
        self.shot = lower_shot(require_real_time(config, rule, "the OPX"), branches=False)
        self.checked_shots = check_macro(
            self.drive, self.shot, invert=config.backend.invert_readout
        )

    def declare(self, *, timed: bool = False) -> Macro:
        """Call once, at the top of `with program()`. Tracking starts from `loop.carrier`.

        A `timed` program tells the time between its tracking shots, with `Macro.advance`.
        """
        controller = self.shot.controller
        start = controller.start(self.grid.to_carrier(self.config.loop.carrier_hz, "loop.carrier"))
        values = self.shot.values(controller, start)
        invert = self.config.backend.invert_readout
        macro = Macro(self.drive, self.shot, values, invert=invert, timed=timed)
        macro.tune()
        return macro

    def follow(self, job: Any) -> Backend:
        """A back end that reads a job's tracking shots, for `track`, `Tracker` or `Service`.

        Give those the same config and rule. It never changes, stops or closes anything.
        """
        return Follower(self.drive, job, self.config)
