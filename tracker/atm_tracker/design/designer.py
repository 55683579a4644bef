"""A pulse from requirements, with the figures that it achieves."""

import textwrap
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from atm_tracker.base.units import format_quantity, hz, seconds
from atm_tracker.config.fields import key_of
from atm_tracker.config.sections import LoopSection
from atm_tracker.design import rules
from atm_tracker.design.infeasible import WORTHWHILE, explain, too_noisy
from atm_tracker.design.request import Figures, Request, measure
from atm_tracker.design.solve import solve
from atm_tracker.pulses.atm import AtmPulse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_ERROR_DB = 3.0


@dataclass(frozen=True, repr=False)
class Design:
    """A pulse, and its figures on the exact response, with T1 and T2 if they were given."""

    pulse: AtmPulse
    figures: Figures
    """At the nominal drive."""
    off_nominal: tuple[Figures, ...]
    """At the two ends of the drive tolerance, or at ±3 dB. An end with no edge is left out."""
    ramsey_sensitivity_hz: float
    """S of a Ramsey probe with the requested range, for comparison."""
    ripple_tolerance: float
    t2_s: float | None
    notes: tuple[str, ...]
    t1_s: float | None = None

    def section(self) -> dict[str, str]:
        """The keys of `[pulse]`. They load back as exactly `pulse`."""
        return pulse_section(self.pulse)

    def __repr__(self) -> str:
        return "\n".join(self._summary())

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Plot the pulse's drive and its response. Saves the picture to `path`."""
        return self.pulse.plot(path, t1_s=self.t1_s, t2_s=self.t2_s)

    def _summary(self) -> list[str]:
        at, tolerance = self.figures, self.ripple_tolerance
        plateau = " to ".join(hz(end, 3) for end in at.plateau_hz or ())
        times = {"T1": self.t1_s, "T2": self.t2_s}
        given = " and ".join(f"{name} = {seconds(time)}" for name, time in times.items() if time)
        dephased = f", with {given}" if given else ""
        rows = [
            ("duration", seconds(self.pulse.duration_s)),
            ("sensitivity S", f"{hz(at.sensitivity_hz, 3)}{dephased}"),
            ("range", f"{hz(at.range_hz, 3)} (P >= {1 - tolerance:g}: {plateau})"),
            ("ripple", f"{at.ripple:.2%}"),
            ("lock offset", hz(at.lock_offset_hz, 3)),
            ("dark side", f"P < {tolerance:g} above {hz(at.dark_beyond_hz, 3)}"),
            *(
                (
                    f"drive {off.drive_error_db:+g} dB",
                    f"S {hz(off.sensitivity_hz, 3)}, range {hz(off.range_hz, 3)}",
                )
                for off in self.off_nominal
            ),
            ("Ramsey", f"S {hz(self.ramsey_sensitivity_hz, 3)} at the requested range"),
        ]
        lines = [f"{label:<15}{value}" for label, value in rows]
        return lines + [line for note in self.notes for line in textwrap.wrap(note, 88)]

    def to_toml(self) -> str:
        """The `[pulse]` section, with the figures as comments."""
        lines = [f"# {line}" for line in self._summary()]
        lines += ["[pulse]", *(f'{key} = "{text}"' for key, text in self.section().items())]
        if self.pulse.duration_s * LoopSection().shot_rate_hz > 1:
            lines += [
                "\n[loop]  # The default shot period is too short for this pulse.",
                f'shot_rate = "{hz(0.5 / self.pulse.duration_s, 2)}"',
            ]
        return "\n".join(lines) + "\n"


def pulse_section(pulse: AtmPulse) -> dict[str, str]:
    """The keys of `[pulse]` that load back as exactly this pulse."""
    kinds = {"s": "time", "hz": "frequency", "hz_per_s": "slope"}
    return {
        key_of(name): format_quantity(value, kinds[name.removeprefix(f"{key_of(name)}_")])
        for name, value in asdict(pulse).items()
    }


def design_pulse(
    *,
    range_hz: float = 760e3,
    sensitivity_hz: float | None = None,
    max_rabi_hz: float = 1e6,
    max_duration_s: float = 30e-6,
    ripple_tolerance: float = 0.05,
    t1_s: float | None = None,
    t2_s: float | None = None,
    drive_tolerance_db: float = 0.0,
) -> Design:
    """The shortest ATM pulse with S ≤ `sensitivity_hz` or, without that, the sharpest.

    Its flip probability is within `ripple_tolerance` of 1 over `range_hz` below the edge, and of 0
    above the edge. All of this holds with `t1_s` and `t2_s`, and for drive errors within
    ±`drive_tolerance_db`. `t2_s` is the echo time, not T2*: slow noise moves the edge, and does not
    blunt it. The defaults are the limits of the paper's baseline.
    Raises `InfeasibleError` if the search finds no such pulse.
    """
    request = Request(
        range_hz=range_hz,
        sensitivity_hz=sensitivity_hz,
        max_rabi_hz=max_rabi_hz,
        max_duration_s=max_duration_s,
        ripple_tolerance=ripple_tolerance,
        t1_s=t1_s,
        t2_s=t2_s,
        drive_tolerance_db=drive_tolerance_db,
    )
    pulse = solve(request)
    if pulse is None or (figures := measure(pulse, request)) is None:
        raise explain(request)
    error_db = drive_tolerance_db or _SHOWN_ERROR_DB
    ends = (measure(pulse, request, sign * error_db) for sign in (-1, 1))
    return Design(
        pulse=pulse,
        figures=figures,
        off_nominal=tuple(end for end in ends if end),
        ramsey_sensitivity_hz=rules.ramsey_sensitivity_hz(range_hz, request.decay_s),
        ripple_tolerance=ripple_tolerance,
        t1_s=t1_s,
        t2_s=t2_s,
        notes=tuple(_notes(request, pulse, figures)),
    )


def _notes(request: Request, pulse: AtmPulse, figures: Figures) -> Iterator[str]:
    if request.drive_tolerance_db:
        exact = replace(request, drive_tolerance_db=0.0)
        if (other := solve(exact)) and (at := measure(other, exact)):
            yield (
                f"Without the drive tolerance, a pulse of {seconds(other.duration_s, 3)} "
                f"would have S = {hz(at.sensitivity_hz, 3)}."
            )
    ramsey_hz = rules.ramsey_sensitivity_hz(request.range_hz, request.decay_s)
    if WORTHWHILE * figures.sensitivity_hz > ramsey_hz:
        yield too_noisy(request) or (
            f"This pulse is not {WORTHWHILE:g} times as sharp as a Ramsey probe of the same range."
        )
    cut_short = not request.sensitivity_hz and pulse.duration_s < 0.95 * request.max_duration_s
    if request.decay_s and cut_short:
        yield "Dephasing favours a short pulse. A higher ripple tolerance may give a sharper edge."
