"""What an analysis finds. These structures are also the layout of the report's JSON."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from msgspec import Struct

from atm_tracker.base.status import Event
from atm_tracker.record.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class Estimate(Struct, frozen=True):
    """A value and its standard error."""

    value: float
    error: float


class Trace(Struct, frozen=True):
    """The locked carrier's range in each of up to 1,500 slices of time, less `reference_hz`."""

    reference_hz: float
    time_s: list[float]
    low_hz: list[float | None]
    high_hz: list[float | None]
    true_hz: list[float | None] | None
    """The mean Larmor frequency of a simulated qubit. No estimate uses it."""


class Loop(Struct, frozen=True):
    """The loop as a linear system, in the shots that the spectrum rests on."""

    shots: int
    """Of the pulse and its mirror, played at the estimate. So is the rate."""
    shot_rate_hz: float
    mean_step_hz: float
    sensitivity_hz: Estimate
    """2 / the slope of the mean sign: S / contrast, widened by the loop's own error."""
    sensitivity_source: Literal["data", "calibration", "pulse"]
    bandwidth_hz: float | None
    """Where the carrier follows with half the power.

    None if that is beyond half the rate, or if the controller plays probes of its own.
    """
    floor_psd: Estimate
    ideal_floor_psd: float
    """S² / (2 × shot rate), for the configured pulse and a perfect readout."""
    contrast: Estimate | None = None
    """As the check shots see it. None without them."""


class Spectra(Struct, frozen=True):
    """One-sided PSDs in Hz²/Hz, with one entry a band. The bands tile the frequency axis."""

    frequency_hz: list[float]
    width_hz: list[float]
    carrier_psd: list[float | None]
    """None in the bands that are taken across turns."""
    carrier_floor_psd: list[float | None] | None
    """What shot noise alone would give the carrier."""
    qubit_psd: list[float | None]
    """Without the loop's low-pass and the floor. None where the floor hides it."""
    qubit_error_psd: list[float] | None
    qubit_upper_psd: list[float] | None
    """A bound at 95 % confidence. Both are None if the steps are far wider than the edge."""
    true_psd: list[float | None] | None
    """That of a simulated qubit. No estimate uses it."""


class Tone(Struct, frozen=True):
    """A sine in the Larmor frequency. Amplitudes are half of peak to peak."""

    frequency_hz: Estimate
    amplitude_hz: Estimate
    carrier_amplitude_hz: float
    """What is left of it behind the loop's low-pass."""


class PowerLaw(Struct, frozen=True):
    """PSD = asd² (1 Hz / f)^exponent, seen above the floor from `low_hz` to `high_hz`."""

    asd_hz_per_rthz: Estimate
    exponent: Estimate
    low_hz: float
    high_hz: float
    reduced_chi_squared: float


class Jump(Struct, frozen=True):
    time_s: float
    size_hz: Estimate
    time_error_s: float = 0.0


class Fluctuator(Struct, frozen=True):
    """Jumps between two levels `amplitude_hz` apart, `rate_hz` times a second on average."""

    amplitude_hz: Estimate
    rate_hz: Estimate
    source: Literal["jumps", "spectrum"]
    """Whether its jumps were counted, or a Lorentzian was fitted."""
    jumps: int = 0
    upper_share: float | None = None
    """Of the time, at the higher frequency. A Lorentzian cannot tell, and is read as for 0.5."""


class Allan(Struct, frozen=True):
    """The carrier's non-overlapping Allan deviation, at octaves of the shot period."""

    tau_s: list[float]
    deviation_hz: list[float]
    error_hz: list[float]
    pairs: list[int]


class Dephasing(Struct, frozen=True):
    """A frequency's rms spread σ, and the quasi-static T2* = 1 / (√2 π σ) that it implies."""

    rms_hz: Estimate | None
    """None where shot noise hides it, and so is `t2_star_s`."""
    t2_star_s: Estimate | None
    t2_star_at_least_s: float
    """A bound at 95 % confidence."""
    extrapolated: bool = False
    """Whether σ assumes that the fitted noise goes on below the floor. The bound never does."""
    in_doubt: bool = False
    """Whether noise with no memory could make T2* far shorter. The errors then allow for that."""


class BetweenTurns(Struct, frozen=True):
    """The pauses between the tracker's turns, in which the user has the qubit."""

    pauses: int
    time_share: float
    """Of the run."""
    judged_share: float
    """Of the pauses' time. The rest had no lock before it or after it."""
    rms_hz: Estimate
    """Of Larmor − held carrier over that time, with the jumps that the lock survived."""


class Analysis(Struct, frozen=True, kw_only=True):
    """All that `analyze` finds. What the run cannot tell is None, and `notes` says why."""

    format_version: int = FORMAT_VERSION
    version: str
    run_id: str
    qubit: str
    started: str
    status: str
    simulated: bool
    summary: Summary
    notes: list[str]
    loop: Loop | None = None
    tones: list[Tone] = []
    power_law: PowerLaw | None = None
    walk_hz_per_rts: Estimate | None = None
    """A random walk beside the power law: its rms after one second."""
    fluctuators: list[Fluctuator] = []
    noise_model: list[dict[str, Any]] = []
    """The best fit to all the noise, as tables for `[[sim.noise]]`."""
    without_tracking: Dephasing | None = None
    with_tracking: Dephasing | None = None
    """At the tracker's own shots."""
    between_turns: BetweenTurns | None = None
    """None for a continuous record."""
    jumps: list[Jump]
    spectra: Spectra | None = None
    allan: Allan
    trace: Trace
    lock_intervals_s: list[tuple[float, float]]
    events: list[Event]

    def __repr__(self) -> str:
        from atm_tracker.analysis.report.wording import brief, table

        return table([("Analysis of", repr(self.qubit)), *brief(self)])

    def __str__(self) -> str:
        from atm_tracker.analysis.report.wording import rows, table

        return table(rows(self))

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Plot the trace, the spectrum and the Allan deviation. Saves it to `path`."""
        from atm_tracker.analysis.report.figures import panels, stacked

        return stacked(panels(self), path)
