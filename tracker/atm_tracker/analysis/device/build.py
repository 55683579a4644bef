"""Analyse a folder that holds a record for each qubit."""

from collections.abc import Iterator
from importlib.metadata import version
from itertools import combinations
from pathlib import Path
from typing import Any

from scipy import special

from atm_tracker.analysis.device.aligned import Aligned, Channel
from atm_tracker.analysis.device.pairs import SHAPES, shared_jumps, shared_noise
from atm_tracker.analysis.device.results import DeviceAnalysis, Pair
from atm_tracker.analysis.qubit.fields import describe
from atm_tracker.analysis.qubit.findings import study
from atm_tracker.analysis.results import Analysis
from atm_tracker.analysis.shots.reader import Shots

_FALSE_ALARM = 1e-3  # that any pair of independent qubits is called shared


def analyze_device(records: dict[str, Shots], calibration: Path | None) -> DeviceAnalysis:
    """`calibration` has a folder for each qubit."""
    studies = {
        name: study(shots, calibration and calibration / name) for name, shots in records.items()
    }
    qubits = {name: describe(records[name], found) for name, found in studies.items()}
    channels = {
        name: Channel(found, found.spectral)
        for name, found in studies.items()
        if found.spectral and not found.spectral.blind
    }
    aligned = Aligned(list(channels.values())) if len(channels) > 1 else None
    place, names = {name: at for at, name in enumerate(channels)}, list(combinations(qubits, 2))
    limit = -special.ndtri(_FALSE_ALARM / (2 * SHAPES * max(len(names), 1)))
    pairs = []
    for one, other in names:
        fields: dict[str, Any] = {}
        if aligned and one in place and other in place:
            fields = shared_noise(aligned, place[one], place[other])
        together_s = _together_s(qubits[one], qubits[other])
        fields |= shared_jumps(qubits[one].jumps, qubits[other].jumps, together_s)
        shared = bool(abs(fields.get("significance", 0)) > limit)
        pairs.append(Pair(qubits=(one, other), shared=shared, **fields))
    values = {frozenset(pair.qubits): pair.correlation.value for pair in pairs if pair.correlation}
    return DeviceAnalysis(
        version=version("atm-tracker"),
        notes=list(_notes(pairs, [name for name in qubits if name not in channels])),
        correlation=[
            [1.0 if one == other else values.get(frozenset((one, other))) for other in qubits]
            for one in qubits
        ],
        pairs=pairs,
        qubits=qubits,
    )


def _together_s(*qubits: Analysis) -> float:
    intervals = [qubit.lock_intervals_s or [(0.0, 0.0)] for qubit in qubits]
    return min(one[-1][1] for one in intervals) - max(one[0][0] for one in intervals)


def _notes(pairs: list[Pair], without: list[str]) -> Iterator[str]:
    if without:
        yield f"With no spectrum of their own, these have no cross-spectra: {', '.join(without)}."
    if apart := sum(not (pair.spectra or {*pair.qubits} & {*without}) for pair in pairs):
        yield f"Pairs that were not tracked together for long enough for a cross-spectrum: {apart}."
    if any(pair.shared and not pair.correlation for pair in pairs):
        yield (
            "Where a qubit's own noise is below its floor, the shared part still shows in the "
            "cross-spectrum, but there is no correlation coefficient."
        )
    if any(pair.shared for pair in pairs):
        yield (
            "Shared noise may be the drive's or the magnet's as well as the qubits' own. If it is "
            "flat, it cannot be told from crosstalk between the readouts."
        )
