"""A plan's and a tuning's errors, as bars."""

from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from atm_tracker.plots.figures import new_figure, save

if TYPE_CHECKING:
    from atm_sim.tuning.results import Plan, Tuning

_Bar = tuple[str, float | None, str]  # label, rms error in Hz, colour


def plot_plan(plan: "Plan", path: str | Path | None) -> Figure:
    bars: list[_Bar] = [
        (f"tracking: {how}. Your shots: {use}", rms_hz, "tab:gray" if how == "none" else "tab:blue")
        for how, use, rms_hz in plan.rows()
    ]
    if plan.ramsey_rms_hz:
        bars.append(("Ramsey probes, every shot", plan.ramsey_rms_hz, "tab:orange"))
    return _saved(_draw(bars)[0], path)


def plot_tuning(tuning: "Tuning", path: str | Path | None) -> Figure:
    """Of each kind of controller on each pulse, only the best is shown."""
    best = {(str(one.pulse), one.controller["kind"]): one for one in reversed(tuning.candidates)}
    shown = [tuning.start, *([] if tuning.kept_start else [tuning.chosen])]
    shown += sorted((one for one in best.values() if one not in shown), key=lambda one: one.rms_hz)
    bars: list[_Bar] = []
    for one in shown:
        role = "chosen: " if one is tuning.chosen else "start: " if one is tuning.start else ""
        label = f"{role}{one.name_controller()} ({one.name_pulse()})"
        bars.append((label, one.rms_hz, "tab:blue" if one is tuning.chosen else "tab:gray"))
    places = {}
    # Those trials have no turns, so their errors are not the ones that a schedule's bars show.
    for name, trial in () if tuning.outlook else tuning.measured.items():
        places[len(bars)] = trial.error_hz
        bars.append((f"on the qubit: the {name}", trial.rms_hz, "tab:orange"))
    figure, axes = _draw(bars)
    for place, error_hz in places.items():
        if (rms_hz := bars[place][1]) and error_hz:
            axes.errorbar(rms_hz / 1e3, place, xerr=error_hz / 1e3, color="black", capsize=3)
    where = "at your shots, on the model" if tuning.outlook else "on the model unless on the qubit"
    axes.set_xlabel(f"rms error (kHz), {where}")
    return _saved(figure, path)


def _draw(bars: list[_Bar]) -> tuple[Figure, Axes]:
    figure = new_figure(8.5, 0.3 * len(bars) + 0.9)
    axes = figure.subplots()
    for place, (_, rms_hz, colour) in enumerate(bars):
        if rms_hz and rms_hz < float("inf"):
            axes.barh(place, rms_hz / 1e3, color=colour)
        else:
            axes.text(0, place, " no lock", va="center")
    axes.set_yticks(range(len(bars)), [label for label, _, _ in bars], fontsize=9)
    axes.set(xlabel="rms error (kHz)", ylim=(len(bars) - 0.5, -0.5))
    return figure, axes


def _saved(figure: Figure, path: str | Path | None) -> Figure:
    if path is not None:
        save(figure, Path(path))
    return figure
