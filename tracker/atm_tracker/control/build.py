"""The controller that a config asks for."""

import runpy
from dataclasses import replace

from atm_tracker.base.errors import InputError, nearest
from atm_tracker.base.grid import Grid
from atm_tracker.base.units import hz
from atm_tracker.config import Config
from atm_tracker.config.controller import ControllerSection
from atm_tracker.control import rules
from atm_tracker.control.auto import auto_rule
from atm_tracker.control.base import Controller
from atm_tracker.control.bayes import BayesController
from atm_tracker.control.checks import Checks
from atm_tracker.control.real_time import RealTimeController
from atm_tracker.control.rules import Rule
from atm_tracker.control.tones import resonators
from atm_tracker.pulses.edge import Edge, measure_edge


def build_controller(
    config: Config,
    grid: Grid,
    rule: Rule | None = None,
    *,
    any_probe: bool = False,
    evenly_spaced: bool = True,
) -> Controller:
    """The configured controller, or one that runs `rule` in its place.

    `any_probe` says whether the back end can play probes besides the pulse and its mirror, and
    `evenly_spaced` whether it keeps to the shot period.
    """
    section, pulse, order = config.controller, config.pulse.probe(), config.loop.probes
    edge, period_s = measure_edge(pulse), 1 / config.loop.shot_rate_hz
    # A step near S makes the carrier hop across the edge on every shot. Alternating probes would
    # keep in step with it and read all ones or all zeros, like a stuck readout. Pairs do not.
    least_step_hz = 0.0 if rule else section.gain_hz if section.kind == "fixed" else grid.step_hz
    if least_step_hz > 0.3 * edge.sensitivity_hz and order == "mirrored":
        order = "paired"
    checks = _checks(config, edge, grid, least_step_hz)
    if rule is None and section.kind == "bayes":
        ramsey = section.ramsey and any_probe
        return BayesController(
            section, grid, pulse, order, ramsey=ramsey, checks=checks, period_s=period_s
        )
    if section.tones_hz and not evenly_spaced:
        raise InputError(
            "controller.tones: a resonator counts shots, and this back end does not space them "
            'evenly. Leave the key out, or use kind = "bayes", which goes by their real times.'
        )
    tones = resonators(section.tones_hz, period_s, edge.sensitivity_hz / grid.step_hz)
    rule = rule or _configured_rule(section, edge, grid)
    return RealTimeController(
        rule, grid, pulse, order, checks=checks, period_s=period_s, tones=tones
    )


def build_dwell(config: Config, grid: Grid) -> RealTimeController:
    """The controller that plays the pulse and its mirror in turn, and never moves the carrier."""
    return RealTimeController(Rule(rules.still), grid, config.pulse.probe())


def _checks(config: Config, edge: Edge, grid: Grid, least_step_hz: float) -> Checks:
    """Far checks lie 1.5 S out, where the edge is over, and near ones 0.7 S, where it is 92 % done.

    A carrier that hops by more than S on every shot needs the room for it.
    """
    lock, width_hz = config.lock, edge.sensitivity_hz
    if not lock.check_every:
        return Checks()
    most_hz = abs(edge.far_edge_hz - edge.lock_offset_hz) / 2
    if lock.check_offset_hz and lock.check_offset_hz > most_hz:
        raise InputError(
            f"lock.check_offset: {hz(lock.check_offset_hz)} must be at most half of the pulse's "
            f"range, {hz(most_hz)}."
        )
    far_hz = lock.check_offset_hz or min(1.5 * max(width_hz, least_step_hz), most_hz)
    near = max(1, round(min(0.7 * width_hz, far_hz / 2) / grid.step_hz))
    return Checks(lock.check_every, near, max(near + 1, round(far_hz / grid.step_hz)))


def _configured_rule(section: ControllerSection, edge: Edge, grid: Grid) -> Rule:
    if section.kind == "auto":
        return auto_rule(edge, grid)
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
