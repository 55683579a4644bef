"""The waveforms and the command table."""

from typing import Any

import numpy as np

from atm_drivers.zurich.plan import GRANULE, SHORTEST, ZurichLayout
from atm_drivers.zurich.settings import SHF_GAINS
from atm_tracker.driver_api import Complexes, InputError, Probe


def sample_waves(
    plan: ZurichLayout, probes: tuple[Probe, ...], *, swap_sideband: bool
) -> Complexes:
    """One row for each entry of the command table, as it is uploaded."""
    shape = {"granularity": GRANULE, "min_samples": SHORTEST}
    waves = plan.zurich.amplitude * np.array(
        [
            probe.sample(plan.sample_rate_hz, intermediate_hz=plan.shift_hz(shift), **shape)
            for probe in probes
            for shift in range(plan.shifts)
        ]
    )
    if waves.shape[1] != plan.wave_samples:
        raise InputError(
            f"pulse: the controller's has {waves.shape[1]:,} samples, but the back end was opened "
            f"for one of {plan.wave_samples:,}. Open it with the tracker's own config."
        )
    if not (peak := np.abs(waves).max()) <= 1:
        raise InputError(
            f"pulse: its samples reach {peak:.4g} of full scale. Beyond 1 they would wrap around "
            "to −1. Lower zurich.amplitude."
        )
    # The HDAWG's modulator lowers the frequency for exp(+iωt). So does a mixer that flips the band.
    flips = plan.zurich.hdawg + (plan.sign < 0) + swap_sideband
    return waves.conj() if flips % 2 else waves


def command_table(plan: ZurichLayout) -> dict[str, Any]:
    """Entry n plays waveform n. The version is that of the schemas in zhinst-toolkit."""
    both = ["sigout0", "sigout1"]
    routes = {"awgChannel0": both, "awgChannel1": both} if plan.zurich.hdawg else {}
    # An entry that left these out would inherit them from whatever table was played before.
    shf = {f"amplitude{m}{k}": {"value": gain} for (m, k), gain in SHF_GAINS.items()}
    modulation = {} if plan.zurich.hdawg else shf | {"oscillatorSelect": {"value": 0}}
    return {
        "header": {"version": "0.2" if plan.zurich.hdawg else "1.1.0"},
        "table": [
            {"index": n, "waveform": {"index": n, "samplingRateDivider": plan.divider} | routes}
            | modulation
            for n in range(2 * plan.shifts)
        ],
    }
