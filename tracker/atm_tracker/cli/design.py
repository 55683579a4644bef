"""`design`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from atm_tracker.base.units import parse_option
from atm_tracker.cli.common import AsJson, report
from atm_tracker.design import design_pulse
from atm_tracker.files.outputs import check_new, create


def design(
    *,
    wanted_range: Annotated[str, Parameter(name="--range")] = "760 kHz",
    sensitivity: str | None = None,
    max_rabi: str = "1 MHz",
    max_duration: str = "30 us",
    ripple: float = 0.05,
    t1: str | None = None,
    t2: str | None = None,
    drive_tolerance: str = "0 dB",
    out: Path | None = None,
    as_json: AsJson = False,
) -> None:
    """Design an ATM pulse, and print its [pulse] section with the figures that it achieves.

    Parameters
    ----------
    wanted_range
        The least width of the plateau on which the spin flips.
    sensitivity
        Find the shortest pulse whose S is at most this. Without it, find the sharpest pulse.
    max_rabi
        The highest Rabi frequency that the setup can drive.
    max_duration
        The longest pulse allowed.
    ripple
        How far the flip probability may be from 1 on the plateau, and from 0 above the edge.
    t1
        The relaxation time.
    t2
        The echo time, not T2*. The figures then hold for the dephased response.
    drive_tolerance
        The figures have to hold for any error of the drive amplitude up to this, either way.
    out
        Also write the section to this new .toml file, which is a whole config.
    """
    check_new(out, "--out", (".toml",))
    result = design_pulse(
        range_hz=parse_option("--range", wanted_range, "frequency"),
        sensitivity_hz=(
            None if sensitivity is None else parse_option("--sensitivity", sensitivity, "frequency")
        ),
        max_rabi_hz=parse_option("--max-rabi", max_rabi, "frequency"),
        max_duration_s=parse_option("--max-duration", max_duration, "time"),
        ripple_tolerance=ripple,
        t1_s=None if t1 is None else parse_option("--t1", t1, "time"),
        t2_s=None if t2 is None else parse_option("--t2", t2, "time"),
        drive_tolerance_db=parse_option(
            "--drive-tolerance", drive_tolerance, "gain in dB", positive=False
        ),
    )
    if out:
        with create(out) as file:
            file.write(result.to_toml().encode("utf-8"))
    if as_json:
        summary = asdict(result) | {"pulse": result.section(), "file": out}
        report(summary | {"duration_s": result.pulse.duration_s}, (), as_json)
    else:
        print(result.to_toml(), end="")
