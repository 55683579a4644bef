"""Analyse a run, or a folder with a record for each qubit."""

from pathlib import Path
from typing import overload

from atm_tracker.analysis.device.build import analyze_device
from atm_tracker.analysis.device.results import DeviceAnalysis
from atm_tracker.analysis.qubit.fields import describe
from atm_tracker.analysis.qubit.findings import study
from atm_tracker.analysis.results import Analysis
from atm_tracker.analysis.shots.reader import Shots, open_shots
from atm_tracker.record.run import Run


@overload
def analyze(
    run: Run,
    *,
    calibration: str | Path | None = None,
    start: int | None = None,
    stop: int | None = None,
) -> Analysis: ...
@overload
def analyze(
    run: str | Path,
    *,
    calibration: str | Path | None = None,
    start: int | None = None,
    stop: int | None = None,
) -> Analysis | DeviceAnalysis: ...
def analyze(
    run: Run | str | Path,
    *,
    calibration: str | Path | None = None,
    start: int | None = None,
    stop: int | None = None,
) -> Analysis | DeviceAnalysis:
    """Estimate the qubit's noise from the shots `[start:stop]` of a run or of a record's folder.

    `calibration` is the calibration.json that `calibrate` wrote, or its folder. A record is
    streamed, so it may be of any length. No estimate uses a simulated qubit's truth.

    A folder with a record for each qubit gives a `DeviceAnalysis`, which adds what they share.
    `calibration` is then a folder of such folders too.
    """
    shots, path = open_shots(run, start, stop), None if calibration is None else Path(calibration)
    if isinstance(shots, Shots):
        return describe(shots, study(shots, path))
    return analyze_device(shots, path)
