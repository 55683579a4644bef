"""How long `design` and `reproduce` take once warm, and how sharp the designs are."""

import tempfile
import time
from contextlib import suppress

from atm_sim.reproduce import reproduce_paper
from atm_tracker import AtmPulse, measure_edge
from atm_tracker.design import InfeasibleError, design_pulse

REQUESTS = {
    "sharpest": {},
    "shortest with S = 73 kHz": {"sensitivity_hz": 73e3},
    "T2 = 50 us": {"t2_s": 50e-6},
    "drive within 3 dB": {"drive_tolerance_db": 3},
    "drive within 10 dB": {"drive_tolerance_db": 10},
    "T2 = 100 us, drive within 3 dB": {"t2_s": 100e-6, "drive_tolerance_db": 3},
    "5 MHz in 100 us": {"range_hz": 5e6, "max_rabi_hz": 5e6, "max_duration_s": 100e-6},
    "impossible: S = 10 kHz": {"sensitivity_hz": 10e3},
    "impossible: T2 = 5 us": {"t2_s": 5e-6},
}


def design_s(request: dict[str, float]) -> float:
    measure_edge.cache_clear()
    started_s = time.perf_counter()
    with suppress(InfeasibleError):
        design_pulse(**request)
    return time.perf_counter() - started_s


def main() -> None:
    baseline_hz = measure_edge(AtmPulse()).sensitivity_hz
    ratio = design_pulse().figures.sensitivity_hz / baseline_hz
    print(f"{'S, designed / baseline':<42}{ratio:5.2f}     target {36e3 / baseline_hz:.2f} at most")
    for name, request in REQUESTS.items():
        print(f"design, {name:<34}{min(design_s(request) for _ in range(2)):5.2f} s   target 2 s")
    with tempfile.TemporaryDirectory() as folder:
        started_s = time.perf_counter()
        reproduce_paper(folder)
        print(f"{'reproduce':<42}{time.perf_counter() - started_s:5.1f} s   target 60 s")


if __name__ == "__main__":
    main()
