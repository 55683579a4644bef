"""The controller that a config asks for."""

import runpy
from dataclasses import replace

from atm_tracker.config import Config
from atm_tracker.config.controller import ControllerSection
from atm_tracker.control import rules
from atm_tracker.control.base import Controller
from atm_tracker.control.real_time import RealTimeController
from atm_tracker.control.rules import Rule
from atm_tracker.errors import InputError, nearest
from atm_tracker.grid import Grid
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.units import hz


def build_controller(
    config: Config, grid: Grid, rule: Rule | None = None, *, any_probe: bool = False
) -> Controller:
    """The configured controller, or one that runs `rule` in its place.

    `any_probe` says whether the back end can play probes besides the pulse and its mirror.
    """
    section, pulse, order = config.controller, config.pulse.probe(), config.loop.probes
    # A gain near S makes the carrier hop across the edge on every shot. Alternating probes would
    # keep in step with it and read all ones or all zeros, like a stuck readout. Pairs do not.
    hops = section.kind == "fixed" and section.gain_hz > 0.6 * measure_edge(pulse).sensitivity_hz
    if hops and order == "mirrored" and rule is None:
        order = "paired"
    return RealTimeController(rule or _configured_rule(section), grid, pulse, order)


def build_dwell(config: Config, grid: Grid) -> RealTimeController:
    """The controller that plays the pulse and its mirror in turn, and never moves the carrier."""
    return RealTimeController(Rule(rules.still), grid, config.pulse.probe())


def _configured_rule(section: ControllerSection) -> Rule:
    if section.kind == "fixed":
        return Rule(rules.fixed, settings={"gain": hz(section.gain_hz, None)})
    if section.kind == "binary-search":
        return Rule(
            rules.binary_search,
            registers={"gain": 0, "last": 0, "repeated": 0},
            settings={
                "min_gain": hz(section.min_gain_hz, None),
                "max_gain": hz(section.max_gain_hz, None),
            },
        )
    return _custom_rule(section)


def _custom_rule(section: ControllerSection) -> Rule:
    try:
        rule = runpy.run_path(str(section.file)).get("RULE")
    except Exception as error:
        raise InputError(f"controller.file: {section.file} failed to load: {error}") from error
    if not isinstance(rule, Rule):
        raise InputError(f"controller.file: {section.file} must define RULE = atm_tracker.Rule(…).")
    for name in section.settings.keys() - rule.settings.keys():
        raise InputError(f"controller.settings.{name}: unknown. {nearest(name, rule.settings)}")
    return replace(rule, settings={**rule.settings, **section.settings})
