"""Plan the jobs, hand them to an executor, and collect them."""

import math
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import closing, nullcontext
from itertools import product
from typing import Any

from atm_sim.compare import scenarios as qubits
from atm_sim.compare.contenders import CONTENDERS
from atm_sim.compare.in_turns import IN_TURNS, TurnTrial
from atm_sim.compare.metrics import measure, measure_turns
from atm_sim.compare.results import Comparison, Draw, ScenarioResult
from atm_sim.compare.scenarios import BUILT_IN, Scenario
from atm_sim.compare.schedule import Schedule
from atm_sim.compare.trial import SETTLING_SHOTS, Trial
from atm_sim.compare.turns import FIRST_SHOTS, usual_count
from atm_sim.compare.workers import cluster
from atm_sim.config import SimSection
from atm_sim.qubit import SimulatedQubit
from atm_tracker.base.errors import BackendError, InputError, nearest
from atm_tracker.base.units import seconds
from atm_tracker.config.loading import ConfigSource, load_config

_SHOTS, _MIN_SHOTS, _MAX_SHOTS = 100_000, 2 * SETTLING_SHOTS, 10_000_000
_SHOTS_IN_TURNS, _MIN_SHOTS_IN_TURNS = 5_000, 1_000
MAX_SEEDS = 1000
_JOB_S, _SHOT_S = 600.0, 1e-3  # A job that takes longer than this is taken to hang.
_Job = tuple[Scenario, str, int, int]


def compare_controllers(
    source: ConfigSource = None,
    *,
    qubit: str | None = None,
    scenarios: Sequence[str] = (),
    controllers: Sequence[str] = (),
    shots: int | None = None,
    seeds: Sequence[int] = (0, 1, 2),
    schedules: Sequence[Schedule] = (),
    overrides: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Comparison:
    """Run each controller on each scenario, once for each seed.

    `source` is a config or the folder of a recorded run, and gives the pulse, the loop and the
    qubit. Its noise is used unless `scenarios` names built-in ones. With neither, all of those are.
    `qubit` picks one of a config's `[[qubits]]`.
    `shots` is 100,000 by default, or all of a shorter recording. The jobs run one by one, or on
    `executor`, or on the Dask cluster whose `scheduler` has this address. `progress` is told how
    many are done, and of how many.
    With `schedules`, each scenario is tracked in turns at each of them, and judged at the user's
    shots. `shots` then counts the tracker's own, and is 5,000 by default.
    """
    if not (isinstance(schedules, Sequence) and all(isinstance(s, Schedule) for s in schedules)):
        raise InputError(f"schedules: {schedules!r:.60} must be a list of Schedule(…).")
    contenders = list(IN_TURNS if schedules else CONTENDERS)
    least = _MIN_SHOTS_IN_TURNS if schedules else _MIN_SHOTS
    scenarios = _known("scenarios", scenarios, BUILT_IN)
    controllers = _known("controllers", controllers, contenders)
    if shots is not None and not (isinstance(shots, int) and least <= shots <= _MAX_SHOTS):
        raise InputError(f"shots: {shots!r} must be from {least:,} to {_MAX_SHOTS:,}.")
    if not 1 <= len(seeds) <= MAX_SEEDS or not all(type(s) is int and s >= 0 for s in seeds):
        raise InputError(f"seeds: give 1 to {MAX_SEEDS:,} whole numbers, none below 0.")
    if executor is not None and scheduler is not None:
        raise InputError("scheduler: give an executor or a scheduler, not both.")
    config, folder = qubits.load_source(source, overrides or {})
    config = config.one(qubit)
    if scenarios or (source is None and not config.section(SimSection).noise):
        chosen = qubits.built_in(config, scenarios or list(BUILT_IN))
    elif folder:
        chosen = [qubits.recorded(folder, config, shots or _SHOTS)]
    else:
        chosen = [qubits.configured(config)]
    replayed = chosen[0].recorded_hz is not None
    if not controllers:
        own = config.controller.model_dump(exclude_defaults=True)
        left_out = {"configured": not own, "tuned": replayed}
        controllers = [name for name in contenders if not left_out.get(name)]
    elif replayed and "tuned" in controllers:
        raise InputError(
            "controllers: 'tuned' measures another draw of the noise, and a recording has only one."
        )
    if schedules:
        chosen = [one.in_turns(schedule) for one in chosen for schedule in schedules]
        if len({one.name for one in chosen}) < len(chosen):
            raise InputError("share: two schedules have the same one. Compare them one by one.")
        shots = shots or _SHOTS_IN_TURNS
        for one in chosen:
            _turn_trial(one, 0, shots)
    else:
        shots = min(_length(scenario, shots) for scenario in chosen)

    limits_hz = [scenario.kalman_limit_hz() for scenario in chosen]
    jobs = list(product(chosen, controllers, seeds, [shots]))
    draws: dict[str, dict[str, list[Draw]]] = {scenario.name: {} for scenario in chosen}
    with (
        nullcontext(executor) if scheduler is None else cluster(scheduler) as workers,
        closing(_results(jobs, workers, _JOB_S + _SHOT_S * shots)) as done,
    ):
        for index, draw in enumerate(done):
            scenario, controller, _, _ = jobs[index]
            draws[scenario.name].setdefault(controller, []).append(draw)
            if progress:
                progress(index + 1, len(jobs))
    results = {
        scenario.name: ScenarioResult(limit_hz, scenario.note, scenario.table, draws[scenario.name])
        for scenario, limit_hz in zip(chosen, limits_hz, strict=True)
    }
    return Comparison(shots, list(seeds), results)


def _known(key: str, names: Sequence[str], valid: Collection[str]) -> list[str]:
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    for name in names:
        if name not in valid:
            raise InputError(f"{key}: {name!r} is unknown. {nearest(name, valid)}")
    return names


def _length(scenario: Scenario, shots: int | None) -> int:
    """How many shots to play, given that a recording or a trace may end."""
    config = load_config(scenario.table)
    there = SimulatedQubit(config, 0).end_s * config.loop.shot_rate_hz + 1
    there = there if scenario.recorded_hz is None else len(scenario.recorded_hz)
    if there < (needed := shots or _MIN_SHOTS):
        raise InputError(
            f"shots: the recorded frequency lasts for {math.floor(there):,} shots, "
            f"and this comparison needs {needed:,}."
        )
    return math.floor(min(there, shots or _SHOTS))


def _turn_trial(scenario: Scenario, seed: int, shots: int) -> TurnTrial:
    assert scenario.schedule
    config = load_config(scenario.table)
    turns = scenario.schedule.turns(config)
    count = usual_count(turns, shots)
    needed_s = FIRST_SHOTS * turns.shot_s + 1.2 * count * (turns.period_s + turns.shot_s)
    if (there_s := SimulatedQubit(config, 0).end_s) < needed_s:
        raise InputError(
            f"shots: the recorded frequency lasts for {seconds(there_s, 3)}, and these turns "
            f"need {seconds(needed_s, 3)}."
        )
    return TurnTrial(config, scenario.schedule, turns, seed, count)


def _results(
    jobs: list[_Job], executor: Executor | None, timeout_s: float
) -> Generator[Draw, None, None]:
    if executor is None:
        yield from map(_run, jobs)
        return
    futures = []
    try:
        futures += [executor.submit(_run, job) for job in jobs]
        yield from (future.result(timeout_s) for future in futures)
    except TimeoutError:
        raise BackendError(f"A job gave no result in {seconds(timeout_s)}.") from None
    except BrokenExecutor as error:
        raise BackendError(f"A worker died, perhaps for lack of memory: {error}") from None
    finally:
        for future in futures:
            future.cancel()


def _run(job: _Job) -> Draw:
    scenario, controller, seed, shots = job
    if scenario.schedule:
        gaps, tuned = IN_TURNS[controller](_turn_trial(scenario, seed, shots))
        return Draw(seed, measure_turns(gaps), tuned)
    trial = Trial(scenario, seed, shots)
    played, tuned = CONTENDERS[controller](trial)
    period_s = 1 / trial.config.loop.shot_rate_hz
    figures = measure(played, trial.larmor_hz[SETTLING_SHOTS:], trial.sensitivity_hz, period_s)
    return Draw(seed, figures, tuned)
