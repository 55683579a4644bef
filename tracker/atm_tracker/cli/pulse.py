"""`waveform` and `response`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz, parse_option, seconds
from atm_tracker.cli.common import AsJson, ConfigPath, Overrides, Qubit, Switch, configured, report
from atm_tracker.files.outputs import check_new, create
from atm_tracker.plots.figures import PICTURES, save
from atm_tracker.plots.pulse import plot_response, plot_waveform
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.pulses.response import flip_probability

_MAX_POINTS = 1_000_000


def waveform(
    config: ConfigPath = None,
    /,
    *,
    out: Path,
    sample_rate: str = "1 GHz",
    mirror: Switch = False,
    intermediate: str = "0 Hz",
    granularity: int = 1,
    plot: Path | None = None,
    qubit: Qubit = None,
    overrides: Overrides = (),
    as_json: AsJson = False,
) -> None:
    """Write the pulse as IQ samples with peak 1.

    Parameters
    ----------
    out
        A .npy file (one complex array) or a .csv file (time_s, i, q).
    sample_rate
        The AWG's sample rate.
    mirror
        Write the mirrored pulse.
    intermediate
        Shift the pulse up by this intermediate frequency.
    granularity
        Pad with zeros to a multiple of this many samples.
    plot
        Also save a picture to this file.
    """
    probe = configured(config, overrides).one(qubit).pulse.probe()
    check_new(out, "--out", (".npy", ".csv"))
    check_new(plot, "--plot", PICTURES)
    rate_hz = parse_option("--sample-rate", sample_rate, "sample rate")
    samples = (probe.mirror() if mirror else probe).sample(
        rate_hz,
        intermediate_hz=parse_option("--intermediate", intermediate, "frequency", positive=False),
        granularity=granularity,
    )
    if out.suffix.lower() == ".npy":
        with create(out) as file:
            np.save(file, samples)
    else:
        time_s = (np.arange(len(samples)) + 0.5) / rate_hz
        _write_csv(out, {"time_s": time_s, "i": samples.real, "q": samples.imag})
    if plot:
        save(plot_waveform(samples, rate_hz), plot)
    rows = [
        ("samples", f"{len(samples):,} at {hz(rate_hz)}, {seconds(len(samples) / rate_hz)}"),
        ("amplitude 1", f"a Rabi frequency of {hz(probe.peak_hz)}"),
        ("file", str(out)),
    ]
    result = {"samples": len(samples), "sample_rate_hz": rate_hz, "peak_rabi_hz": probe.peak_hz}
    report(result | {"file": out}, rows, as_json)


def response(
    config: ConfigPath = None,
    /,
    *,
    out: Path | None = None,
    plot: Path | None = None,
    ripple: float = 0.05,
    t1: str | None = None,
    t2: str | None = None,
    drive_error: str | None = None,
    start: str | None = None,
    stop: str | None = None,
    points: int = 2001,
    qubit: Qubit = None,
    overrides: Overrides = (),
    as_json: AsJson = False,
) -> None:
    """Compute the flip probability against detuning, with S, range, ripple and lock offset.

    Parameters
    ----------
    out
        A .csv file with the columns detuning_hz and flip_probability.
    plot
        Also save a picture to this file.
    ripple
        The range is where the probability stays within this of 1.
    t1
        Relaxation time. By default that of [sim], if any.
    t2
        Dephasing time. By default that of [sim], if any.
    drive_error
        Error of the drive amplitude, such as "3 dB". By default that of [sim].
    start
        The first detuning. By default half a range beyond the far edge.
    stop
        The last detuning. By default half a range beyond the decision edge.
    points
        The number of detunings.
    """
    loaded = configured(config, overrides).one(qubit)
    probe, sim = loaded.pulse.probe(), loaded.resolved().get("sim", {})
    check_new(out, "--out", (".csv",))
    check_new(plot, "--plot", PICTURES)
    if not 2 <= points <= _MAX_POINTS:
        raise InputError(f"--points: {points} must be from 2 to {_MAX_POINTS:,}.")
    t1, t2 = t1 or sim.get("t1"), t2 or sim.get("t2")
    drive_error = drive_error or sim.get("drive_error") or "0 dB"
    flaws: dict[str, Any] = {
        "t1_s": parse_option("--t1", t1, "time") if t1 else None,
        "t2_s": parse_option("--t2", t2, "time") if t2 else None,
        "drive_error_db": parse_option("--drive-error", drive_error, "gain in dB", positive=False),
    }
    edge = measure_edge(probe, ripple_tolerance=ripple, **flaws)
    reach_hz = float(f"{abs(edge.far_edge_hz):.0e}")  # one digit, for round detunings
    first_hz, last_hz = (
        parse_option(flag, text, "frequency", positive=False) if text else usual * reach_hz
        for flag, text, usual in (("--start", start, -1.5), ("--stop", stop, 0.5))
    )
    if first_hz >= last_hz:
        raise InputError(f"--start: {hz(first_hz)} must be below --stop, {hz(last_hz)}.")
    detuning_hz = np.linspace(first_hz, last_hz, points)
    probability = flip_probability(probe, detuning_hz, **flaws)
    if out:
        _write_csv(out, {"detuning_hz": detuning_hz, "flip_probability": probability})
    if plot:
        save(plot_response(detuning_hz, probability, edge), plot)
    plateau = " to ".join(hz(end, 3) for end in edge.plateau_hz or ()) or "nowhere"
    rows = [
        ("sensitivity S", hz(edge.sensitivity_hz, 3)),
        ("range", f"{hz(edge.range_hz, 3)} (P >= {1 - ripple:g}: {plateau})"),
        ("ripple", f"{edge.ripple:.2%}"),
        ("lock offset", hz(edge.lock_offset_hz, 3)),
    ]
    if any(flaws.values()):
        rows.append(("with", f"T1 {t1 or 'none'}, T2 {t2 or 'none'}, drive error {drive_error}"))
    report(asdict(edge) | {"range_hz": edge.range_hz} | flaws, rows, as_json)


def _write_csv(path: Path, columns: dict[str, Any]) -> None:
    with create(path) as file:
        table = np.column_stack(list(columns.values()))
        np.savetxt(file, table, "%.12g", ",", header=",".join(columns), comments="")
