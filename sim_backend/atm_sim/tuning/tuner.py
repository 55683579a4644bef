"""`tune`: calibrate, survey, fit a model, choose on it, and try the choice on the qubit."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from atm_sim.compare.schedule import Schedule, check_schedule
from atm_sim.config import SimSection
from atm_sim.tuning.budget import Opener, ShotBudget
from atm_sim.tuning.choice import Abilities, Candidate, Chooser, Table, TurnChooser, poor_contrast
from atm_sim.tuning.model import describe_model, fit_model, for_survey
from atm_sim.tuning.outlook import Outlook, outlook
from atm_sim.tuning.results import Measured, Tuning
from atm_sim.tuning.verdict import measure, verdict
from atm_tracker.backends.seam import Backend, Options, choose_seed
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.grid import Grid
from atm_tracker.base.units import hz, seconds
from atm_tracker.calibration.result import Calibration
from atm_tracker.config.controller import KEYS_BY_KIND
from atm_tracker.config.loading import Config, ConfigSource, load_config
from atm_tracker.lock.neighbours import alone
from atm_tracker.loop.length import whole_shots
from atm_tracker.pulses.edge import measure_edge

MIN_SHOTS, _USUAL_SHOTS, _MAX_SHOTS = 20_000, 300_000, 10_000_000
_USUAL_S = 300.0
_GAPS_IN_SURVEY = 20


def tune(
    config: ConfigSource = None,
    *,
    qubit: str | None = None,
    shots: float | None = None,
    seed: int | None = None,
    backend: Backend | Opener | None = None,
    dry_run: bool = False,
    real_time_rule: bool = False,
    max_duration_s: float | None = None,
    schedule: Schedule | None = None,
    progress: Callable[[str], object] | None = None,
) -> Tuning:
    """Measure one qubit, and find the keys of its config to change. No file is written.

    `qubit` names an entry of `[[qubits]]`. The result is for that qubit's own config.
    `shots` is the whole budget: by default 300,000, or five minutes' worth if that is less.
    `backend` takes the configured one's place. It is a function that opens a back end for a
    config, or an open back end. That is left open, and keeps its pulse unless it can play any.
    `real_time_rule` rules out `bayes`. The pulse is no longer than the config's, unless
    `max_duration_s` allows it. `progress` is told the name of each stage.
    With a `schedule`, the error that counts is the forecast's at the user's shots.
    """
    check_schedule(schedule)
    whole, say = load_config(config), progress or (lambda stage: None)
    own = whole.one(qubit)
    given = alone(whole, own.qubit.name)
    longest_s = _longest_s(given, max_duration_s)
    if schedule:  # One that cannot be simulated is refused before any shot.
        schedule.turns(given.replace({"sim": {}}))
    budget = ShotBudget(backend, Options(choose_seed(seed), dry_run), _budget(given, shots))
    able, grid = budget.abilities(given, real_time=real_time_rule)

    say("calibrating")
    found = budget.calibrate(given)
    calibration = found if isinstance(found, Calibration) else None
    changes, reasons = dict[str, Any](), [f"The calibration failed: {found}"]
    if calibration:
        changes, reasons = _corrections(given, grid, calibration, budget)
    start = given.replace(changes | ({} if given.loop.band_hz else {"loop.band": _band(grid)}))

    say("surveying the noise")
    surveying = for_survey(start)
    survey = budget.track(surveying, round(0.6 * (budget.total - budget.spent)))

    say("choosing on a model")
    try:
        model = fit_model(surveying, grid, calibration, survey)
    except BackendError as error:
        raise BackendError("\n".join([*reasons, str(error)])) from None
    model = model.replace({"lock": start.resolved()["lock"]})
    chooser = TurnChooser(model, schedule) if schedule else Chooser(model)
    first = chooser.score(*_tables(start, able))
    chooser.explore(first.pulse, longest_s, able)
    ranking = chooser.ranking()
    reasons += _on_the_model(model, calibrated=bool(calibration))

    say("trying the choice on the qubit")
    allowed = not (real_time_rule and start.controller.kind == "bayes")
    each = (budget.total - budget.spent) // 2
    better = chooser.better_than(first) if allowed else [one for one in ranking if one is not first]
    chosen, measured = first, dict[str, Measured]()
    if tried := _first_that_runs(budget, start, first, better, each, reasons):
        measured = {"start": measure(budget.track(start, each)), "choice": tried[1]}
        gain = _gain_in_turns(chooser, first, tried[0])
        wins, why = verdict(first, tried[0], measured["start"], measured["choice"], gain)
        chosen = tried[0] if wins or not allowed else first
        reasons += [*_on_the_choice(first, tried[0], ranking, able), why]
    else:
        reasons.append(
            f"Kept the start: on the model its error is {hz(first.rms_hz, 3)}, and nothing that "
            f"this back end runs is {1 - chooser.worth_a_change:.0%} better."
        )
    changes |= _changes(start, first, chosen)
    if "loop.carrier" in changes and own.loop.band_hz is None:
        changes["loop.band"] = _band(own.grid() if whole.qubits else grid)
        reasons.append("loop.band: as it was. Left out, it would move with the carrier.")
    return Tuning(
        changes=changes,
        config=own.replace(changes),
        reasons=tuple(reasons),
        start=first,
        chosen=chosen,
        candidates=tuple(ranking),
        measured=measured,
        model=model,
        calibration=calibration,
        shots=budget.spent,
        outlook=_outlook(model, chosen, schedule, np.ptp(survey.time_s)) if schedule else None,
    )


def _gain_in_turns(chooser: Chooser, start: Candidate, choice: Candidate) -> float:
    """The trial on the qubit has no turns. By this factor they change its ratio, on the model."""
    if not isinstance(chooser, TurnChooser):
        return 1.0
    old, new = (chooser.unbroken.score(one.pulse, one.controller) for one in (start, choice))
    factor = choice.rms_hz / start.rms_hz * old.rms_hz / new.rms_hz
    return factor if 0 < factor < math.inf else 1.0


def _outlook(model: Config, chosen: Candidate, schedule: Schedule, survey_s: float) -> Outlook:
    tuned = model.replace({"pulse": chosen.pulse, "controller": chosen.controller})
    found = outlook(tuned, schedule, model.pulse.rabi_hz)
    if (gap_s := found.turns.blocks * found.turns.block_s[1]) < survey_s / _GAPS_IN_SURVEY:
        return found
    note = (
        f"These figures extrapolate the spectrum, and may be far off: the survey lasted "
        f"{seconds(survey_s, 2)}, and it takes {seconds(_GAPS_IN_SURVEY * gap_s, 2)} to measure "
        "the drift between two turns. Give more --shots."
    )
    return replace(found, notes=(note, *found.notes))


def _budget(config: Config, shots: float | None) -> int:
    if shots is None:
        return max(min(_USUAL_SHOTS, round(_USUAL_S * config.loop.shot_rate_hz)), MIN_SHOTS)
    if not MIN_SHOTS <= (budget := whole_shots(shots)) <= _MAX_SHOTS:
        raise InputError(f"shots: {budget:,} must be from {MIN_SHOTS:,} to {_MAX_SHOTS:,}.")
    return budget


def _longest_s(config: Config, given_s: float | None) -> float:
    if given_s is None:
        return config.pulse.duration_s
    low_s, high_s = config.pulse.duration_s, 1 / config.loop.shot_rate_hz
    if not low_s * (1 - 1e-9) <= given_s <= high_s:
        raise InputError(
            f"max-duration: {seconds(given_s)} must be from the config's pulse, {seconds(low_s)}, "
            f"to its shot period, {seconds(high_s)}."
        )
    return given_s


def _corrections(
    config: Config, grid: Grid, found: Calibration, budget: ShotBudget
) -> tuple[dict[str, Any], list[str]]:
    """What the calibration alone decides. It holds whether or not the start is kept."""
    changes: dict[str, Any] = {}
    reasons = [f"The calibration warns: {warning}." for warning in found.warnings]
    for key in ("invert_readout", "swap_sideband"):
        if (wanted := getattr(found, key)) != getattr(config.backend, key):
            if budget.borrowed:
                raise InputError(
                    f"backend.{key}: it has to be {str(wanted).lower()} for this qubit. Set it, "
                    "and open the back end again."
                )
            changes[f"backend.{key}"] = wanted
            reasons.append(f"backend.{key}: with the old value, the feedback had the wrong sign.")
    low_hz, high_hz = grid.low_hz, grid.to_hz(grid.top)
    resonance_hz = found.resonance_hz.value
    away_hz = resonance_hz - config.loop.carrier_hz
    edge = measure_edge(config.pulse.probe())
    room = low_hz + grid.step_hz < resonance_hz < high_hz - grid.step_hz
    if room and abs(away_hz) > 2 * edge.sensitivity_hz:
        changes["loop.carrier"] = hz(grid.to_hz(grid.to_carrier(resonance_hz)), None)
        reasons.append(f"loop.carrier: the resonance was {hz(away_hz, 3)} from the old value.")
    if config.lock.contrast is None and (contrast := poor_contrast(found.contrast.value)):
        changes["lock.contrast"] = contrast
        reasons.append("lock.contrast: it is so low that each lock would first have to measure it.")
    return changes, reasons


def _band(grid: Grid) -> list[str]:
    return [hz(grid.to_hz(carrier), None) for carrier in (0, grid.top)]


def _tables(config: Config, able: Abilities) -> tuple[Table, Table]:
    """The config's pulse and controller, as this back end runs them."""
    section = config.controller
    given = section.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    given |= {} if able.ramsey else {"ramsey": False}
    own = {key: given[key] for key in KEYS_BY_KIND[section.kind] if key in given}
    return config.resolved()["pulse"], {"kind": section.kind} | own


def _changes(config: Config, start: Candidate, chosen: Candidate) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    if chosen.pulse != start.pulse:
        # The designer rounds, and the instrument's level is set for the config's value.
        changes["pulse"] = chosen.pulse | {"rabi": start.pulse["rabi"]}
    if chosen.controller != start.controller:
        changes["controller"] = chosen.controller
    return changes


def _first_that_runs(
    budget: ShotBudget,
    config: Config,
    start: Candidate,
    candidates: list[Candidate],
    shots: int,
    reasons: list[str],
) -> tuple[Candidate, Measured] | None:
    """Only the back end knows what fits its registers and its memory. A refusal costs no shot."""
    for place, candidate in enumerate(candidates):
        try:
            run = budget.track(config.replace(_changes(config, start, candidate)), shots)
        except InputError as error:
            if not place:
                reasons.append(f"The back end refused {candidate.name_controller()}: {error}")
        else:
            return candidate, measure(run)
    return None


def _on_the_model(model: Config, *, calibrated: bool) -> Iterator[str]:
    if not calibrated:
        yield "The survey locked anyway. Its check shots give the readout's errors, but no T2."
    yield f"The model has {'; '.join(describe_model(model))}."
    if error_db := model.section(SimSection).drive_error_db:
        yield (
            f"The edge is as {'wide' if error_db > 0 else 'narrow'} as with a drive error of "
            f"{error_db:+g} dB, and the model has that too. Check the Rabi frequency."
            + " Noise that is faster than the shots would look the same."
            * (error_db > 0)
        )


def _on_the_choice(
    start: Candidate, choice: Candidate, ranking: list[Candidate], able: Abilities
) -> Iterator[str]:
    if choice.pulse == start.pulse:
        why = "no design did better" if able.other_pulses else "it cannot be changed here"
        yield f"Pulse: the config's own, since {why}."
    else:
        yield (
            f"Pulse: {choice.name_pulse()}, in place of {start.name_pulse()}. The Rabi frequency "
            "is the same, so the drive's level stays."
        )
    rivals: dict[str, str] = {}
    for one in sorted(ranking, key=lambda one: one.rms_hz):
        if one.pulse == choice.pulse:
            rivals.setdefault(
                one.controller["kind"], f"{one.name_controller()}: {hz(one.rms_hz, 3)}"
            )
    yield (
        f"Controller: {choice.name_controller()}. On the model its error is "
        f"{hz(choice.rms_hz, 3)}, and the start's {hz(start.rms_hz, 3)}. The best of each kind "
        f"with this pulse: {'; '.join(rivals.values())}. Any but auto needs a clear lead."
    )
    if tones := choice.controller.get("tones"):
        yield f"Tones: {', '.join(tones)} are predicted, which a loop alone would lag."
