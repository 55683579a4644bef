"""Find the resonance, then dwell around it while following its drift."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from atm_tracker.backends.controller import controller_for
from atm_tracker.backends.group import BackendGroup
from atm_tracker.backends.received import BlockCheck
from atm_tracker.backends.seam import Backend, Options, choose_seed, open_backend
from atm_tracker.base.arrays import Bytes
from atm_tracker.base.errors import BackendError, InputError, describe
from atm_tracker.base.grid import Grid
from atm_tracker.base.units import hz
from atm_tracker.calibration.fit import Survey, fit_response
from atm_tracker.calibration.result import Calibration
from atm_tracker.config.group import errors_prefixed
from atm_tracker.config.loading import Config, ConfigSource, load_config
from atm_tracker.control.build import build_dwell
from atm_tracker.lock.neighbours import alone
from atm_tracker.lock.scan import scan
from atm_tracker.lock.search import DWELL, Dwells, Finding, Search
from atm_tracker.lock.trouble import Kind
from atm_tracker.loop.length import whole_shots
from atm_tracker.pulses.edge import measure_edge

DEFAULT_SHOTS = 40_000
_PASSES = 3
Dwell = Callable[[int], Bytes]


def calibrate(
    config: ConfigSource = None,
    *,
    shots: float = DEFAULT_SHOTS,
    seed: int | None = None,
    backend: Backend | None = None,
    dry_run: bool = False,
    progress: Callable[[float], object] | None = None,
) -> Calibration | Any:
    """Measure the resonance, the readout, the sideband's sign and S, in `shots` after the search.

    `progress` is called with the share that is done. A config with `[[qubits]]` gives a dict of
    calibrations by name, measured one after another.
    """
    config = load_config(config)
    if not 2000 <= (shots := whole_shots(shots)) <= 2_000_000:
        raise InputError(f"shots: {shots} must be from 2,000 to 2,000,000.")
    options = Options(choose_seed(seed), dry_run)
    if not config.qubits:
        return _calibrate(config, shots, options, backend, progress)
    if backend is not None:
        if isinstance(backend, BackendGroup):
            raise InputError("backend: calibrate one qubit at a time, each with its own back end.")
        raise InputError("backend: it plays one qubit, and the config has [[qubits]].")
    chosen, found = {name: alone(config, name) for name in config.each()}, dict[str, Calibration]()

    def of_all(done: float) -> object:
        return progress and progress((len(found) + done) / len(chosen))

    for name, own in chosen.items():
        with errors_prefixed(name):
            found[name] = _calibrate(own, shots, options, None, of_all)
    return found


def _calibrate(
    config: Config,
    shots: int,
    options: Options,
    backend: Backend | None,
    progress: Callable[[float], object] | None,
) -> Calibration:
    with closing(open_backend(config, options, backend)) as opened:
        grid, still = opened.grid, build_dwell(config, opened.grid)
        controller_for(config, opened)
        check, notes = BlockCheck(opened, config.loop.shot_rate_hz), list[str]()

        def dwell(carrier: int) -> Bytes:
            state, seen = still.start(carrier), np.zeros(0, dtype=np.uint8)
            while len(seen) < DWELL:
                try:
                    block, state = opened.run(still, state, DWELL - len(seen), None)
                    block = check.passed(block, len(still.probes))
                except Exception as error:
                    raise BackendError(f"The back end failed: {describe(error)}") from error
                seen = np.append(seen, block.outcome)
                notes.extend(note.removesuffix(".") for note in block.notes)
            return seen

        centre, sign = _find(config, grid, dwell)
        rng = np.random.default_rng(options.seed)
        survey = _take_survey(
            config, grid, dwell, centre, sign, shots // (2 * DWELL), rng, progress
        )
        found = fit_response(config, survey, sign)
        probe = config.pulse.probe()
        if found.misfit or found.sensitivity_hz.value > 1.25 * measure_edge(probe).sensitivity_hz:
            _refuse_two_lines(config, grid, dwell, found)
    # There is no record for the back end's own warnings to go to.
    return replace(found, warnings=(*found.warnings, *dict.fromkeys(notes)))


def _refuse_two_lines(config: Config, grid: Grid, dwell: Dwell, found: Calibration) -> None:
    """They pass for one wide edge, halfway between them."""
    inverted = found.invert_readout != config.backend.invert_readout
    swapped = found.swap_sideband != config.backend.swap_sideband

    def corrected(carrier: int) -> Bytes:
        pairs = (dwell(carrier) ^ inverted).reshape(-1, 2)
        return pairs[:, :: -1 if swapped else 1].ravel()

    centre = round((found.resonance_hz.value - grid.low_hz) / grid.step_hz)
    for _ in range(2):  # One scan alone can take a drift for a second line.
        trouble = _play(scan(grid, config.pulse.probe(), centre), corrected).trouble
        if not trouble or trouble.kind is not Kind.SECOND_LINE:
            return
    assert trouble
    raise BackendError(f"No single resonance to calibrate on. There is {trouble.text}.")


def _play(dwells: Dwells[Finding], dwell: Dwell) -> Finding:
    try:
        carrier = next(dwells)
        while True:
            carrier = dwells.send(dwell(carrier))
    except StopIteration as end:
        finding: Finding = end.value
        return finding


def _find(config: Config, grid: Grid, dwell: Dwell) -> tuple[int, int]:
    """The carrier on resonance, and −1 if the feedback has the wrong sign."""
    for _ in range(_PASSES):
        search = Search(config, grid, 4.5)
        finding = _play(search.outward(grid.to_carrier(config.loop.carrier_hz)), dwell)
        if finding.carrier is not None:
            return finding.carrier, -1 if finding.trouble else 1
    assert finding.trouble
    raise BackendError(f"Nothing to calibrate on: {finding.trouble.text}.")


def _take_survey(
    config: Config,
    grid: Grid,
    dwell: Dwell,
    start: int,
    sign: int,
    count: int,
    rng: np.random.Generator,
    progress: Callable[[float], object] | None,
) -> Survey:
    """Alternate a dwell on the resonance, which follows it, with one at a random offset."""
    probe = config.pulse.probe()
    edge = measure_edge(probe)
    reach_hz, sensitivity_hz = abs(edge.far_edge_hz), edge.sensitivity_hz
    centre_hz = grid.to_hz(start)
    room_hz = max(grid.low_hz - centre_hz, grid.to_hz(grid.top) - centre_hz, key=abs)
    if abs(room_hz) < 1.6 * reach_hz:
        raise InputError(
            f"loop.band: it reaches {hz(abs(room_hz))} from the resonance. To see the readout off "
            f"resonance, the calibration needs {hz(1.6 * reach_hz)} on one side."
        )
    far_hz = np.clip(room_hz, -5 * probe.extent_hz, 5 * probe.extent_hz)

    def sample(frequency_hz: float) -> tuple[float, float, float, float]:
        carrier = min(max(round((frequency_hz - grid.low_hz) / grid.step_hz), 0), grid.top)
        outcome = dwell(carrier)
        return grid.to_hz(carrier), outcome[0::2].mean(), outcome[1::2].mean(), outcome[:2].mean()

    rows, stride, last = [], 1.0, 0.0
    # Of eight samples, four are on the edge, two on a plateau, one anywhere, and one far off.
    kind = np.arange(count) % 8
    far, plateau = kind == 0, kind % 4 == 2
    offsets_hz = rng.uniform(-1, 1, count) * np.where(
        kind == 4, 1.4 * reach_hz, 1.4 * sensitivity_hz
    )
    offsets_hz[far], offsets_hz[plateau] = far_hz, np.sign(room_hz) * 0.35 * reach_hz
    for index in range(count):
        guide = sample(centre_hz)
        says = sign * (guide[2] - guide[1])
        # A second emphatic dwell the same way means that the qubit is running off.
        stride = min(2 * stride, 8.0) if says * last > 0.5 else max(stride / 2, 1.0)
        centre_hz, last = guide[0] + 0.4 * stride * says * sensitivity_hz, says
        rows.append((guide, sample(centre_hz + offsets_hz[index])))
        if progress:
            progress((index + 1) / count)
    guides, samples = np.array(rows).transpose(1, 2, 0)
    return Survey(guides[:3], samples[:3], far, plateau, guides[3])
