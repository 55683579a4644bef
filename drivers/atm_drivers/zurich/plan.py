"""What a config means on the instrument: the carrier grid, the frequencies and a shot's timing."""

import math
from dataclasses import dataclass

from atm_drivers.zurich.keys import ZurichKeys
from atm_tracker.driver_api import Config, Grid, InputError, format_quantity, hz, seconds

CYCLE = 8  # samples of the clock in one sequencer instruction
GRANULE, SHORTEST = 16, 32  # of anything that is played, in samples
WORD_STEPS = 2**48  # of a frequency word, over the sample clock
MAX_LEAVES, MAX_SHIFTS = 512, 64
SHF_REACH_HZ = 500e6  # either side of the centre
_SHF_CLOCK_HZ = 2e9
_OVERSAMPLING = 8  # the lowest sample rate, over the pulse's extent in frequency
_LONGEST = 2**31 - GRANULE
_SMALL_INDEX = 2**18  # the width of an FPGA's usual multiplier


@dataclass(frozen=True)
class ZurichLayout:
    """The qubit gets `origin_hz + sign * f` when the oscillator and the samples add up to f.

    On the HDAWG the oscillator takes only every `shifts`-th carrier. The carriers in between come
    from copies of the pulse that are shifted in frequency.
    """

    zurich: ZurichKeys
    grid: Grid
    clock_hz: float
    center_hz: float
    """The centre frequency of an SHF channel."""
    sign: int
    shifts: int
    divider: int
    """The pulse is sampled at `clock_hz / 2**divider`."""
    wave_samples: int
    period_samples: int
    """This and the next two count the clock, not the pulse's samples."""
    readout_samples: int
    lead_in_samples: int = 0
    """From the gate marker's rise to the pulse. At 0, the program has no gate marker."""

    @property
    def origin_hz(self) -> float:
        return (self.zurich.lo_hz or 0.0) + self.sign * self.center_hz

    @property
    def sample_rate_hz(self) -> float:
        return self.clock_hz / (1 << self.divider)

    @property
    def pulse_samples(self) -> int:
        return self.wave_samples << self.divider

    @property
    def rest_samples(self) -> int:
        """From reading the outcome to the next lead-in, or with none to the next pulse."""
        shot = self.lead_in_samples + self.pulse_samples + self.readout_samples
        return self.period_samples - shot

    @property
    def settle_s(self) -> float:
        """What the vendor's own software allows for a change of frequency."""
        return 304e-9 if self.zurich.hdawg else 88e-9

    @property
    def warnings(self) -> list[str]:
        """What can be played, but is unwise."""
        if self.zurich.hdawg or self.grid.top < _SMALL_INDEX:
            return []
        step_hz = math.ceil(self.grid.top * self.grid.step_hz / (_SMALL_INDEX - 1) / 500) * 500
        return [
            f"loop.resolution: {hz(self.grid.step_hz, 3)} takes the sweep index up to "
            f"{self.grid.top:,}, and the vendor does not say how far it may go. Use {hz(step_hz)} "
            f"(with zurich.center at {hz(self.center_hz)}, as now), or see on a spectrum analyser "
            "that the drive reaches both ends of the band."
        ]

    def shift_hz(self, carrier: int) -> float:
        """The part of a carrier that is in the samples."""
        return (carrier % self.shifts - self.shifts // 2) * self.grid.step_hz

    def oscillator_hz(self, carrier: int) -> float:
        """The part of a carrier that is in the oscillator."""
        offset_hz: float = self.grid.to_hz(carrier) - self.origin_hz - self.shift_hz(carrier)
        return self.sign * offset_hz

    def entry(self, carrier: int, probe: int) -> int:
        """The command table's entry for a shot, which is also the index of its waveform."""
        return probe * self.shifts + carrier % self.shifts

    def too_fast(self, busy_s: float) -> InputError:
        """The refusal of the shot rate, where the sequencer needs `busy_s` between two shots."""
        pulse_s, readout_s = (n / self.clock_hz for n in (self.pulse_samples, self.readout_samples))
        lead_in_s = self.lead_in_samples / self.clock_hz
        lead_in = f"zurich.lead_in of {seconds(lead_in_s)}, " if lead_in_s else ""
        return InputError(
            f"loop.shot_rate: {hz(self.clock_hz / self.period_samples)} leaves too little time for "
            f"{lead_in}a pulse of {seconds(pulse_s)}, zurich.readout_time of {seconds(readout_s)} "
            f"and {seconds(busy_s, 2)} for the sequencer. "
            f"The rate has to stay below {hz(1 / (lead_in_s + pulse_s + readout_s + busy_s))}."
        )


def make_plan(config: Config) -> ZurichLayout:
    """Raises `InputError` for what the instrument cannot play."""
    zurich = config.section(ZurichKeys)
    clock_hz = zurich.sample_clock_hz if zurich.hdawg else _SHF_CLOCK_HZ
    grid = _hdawg_grid(config) if zurich.hdawg else _shf_grid(config)
    shifts = 1 << (grid.top // MAX_LEAVES).bit_length() if zurich.hdawg else 1
    low_hz, high_hz = _before_the_mixer(zurich, grid)
    center_hz = 0.0 if zurich.hdawg else _center(zurich, low_hz, high_hz)
    reach_hz = min(750e6, clock_hz * 0.4) if zurich.hdawg else SHF_REACH_HZ
    if max(high_hz - center_hz, center_hz - low_hz) > reach_hz:
        raise InputError(
            f"loop.carrier: its band needs {hz(low_hz, 6)} to {hz(high_hz, 6)} from the "
            f"{zurich.device}, which reaches {hz(reach_hz)} either side of {hz(center_hz)}. "
            + ("Change zurich.center." if zurich.center_hz else "Set zurich.lo to your mixer's LO.")
        )
    # An IQ mixer makes the lower sideband from a negative frequency. A plain one flips the band.
    sign = -1 if zurich.sideband == "lower" and not zurich.hdawg else 1
    divider, wave_samples = _sampling(config, zurich, clock_hz, 2 * shifts)
    period, readout, lead_in = (
        round(time_s * clock_hz / GRANULE) * GRANULE
        for time_s in (1 / config.loop.shot_rate_hz, zurich.readout_time_s, zurich.lead_in_s)
    )
    if period > _LONGEST:
        raise InputError(
            f"loop.shot_rate: {hz(config.loop.shot_rate_hz)} must be at least "
            f"{hz(1.001 * clock_hz / _LONGEST)} on the {zurich.device}."
        )
    readout = max(readout, 3 * SHORTEST)
    lead_in = max(lead_in, 3 * SHORTEST) if zurich.gate_marker or zurich.lead_in_s else 0
    lengths = (wave_samples, period, readout, lead_in)
    plan = ZurichLayout(zurich, grid, clock_hz, center_hz, sign, shifts, divider, *lengths)
    if plan.rest_samples < SHORTEST:
        raise plan.too_fast(2e-6)
    return plan


def _shf_grid(config: Config) -> Grid:
    """The step is a whole frequency word. A rounded one would be 350 Hz off across the band."""
    unit_hz, wanted_hz = _SHF_CLOCK_HZ / WORD_STEPS, config.loop.resolution_hz or 1.0
    step_hz = max(1, round(wanted_hz / unit_hz)) * unit_hz
    return Grid.around(config.loop.model_copy(update={"resolution_hz": step_hz}))


def _hdawg_grid(config: Config) -> Grid:
    loop, points = config.loop, MAX_LEAVES * MAX_SHIFTS
    width_hz = loop.band_hz[1] - loop.band_hz[0] if loop.band_hz else 0.0
    step_hz = loop.resolution_hz or 500.0 * max(1, math.ceil(width_hz / (points - 1) / 500))
    grid = Grid.around(loop, step_hz=step_hz, half_band_hz=min(8e6, 16_000 * step_hz))
    if grid.top >= points:
        raise InputError(
            f"loop.resolution: {hz(step_hz)} divides the band of {hz(width_hz)} into "
            f"{grid.top + 1:,} carriers, and the HDAWG holds {points:,}. What fits is a band of "
            f"{hz((points - 1) * step_hz)}, or a resolution of {hz(width_hz / (points - 1))}."
        )
    return grid


def _before_the_mixer(zurich: ZurichKeys, grid: Grid) -> tuple[float, float]:
    """The band at the instrument's output, as positive frequencies."""
    side, lo_hz = 1 if zurich.sideband == "upper" else -1, zurich.lo_hz or 0.0
    edges_hz = (grid.low_hz, grid.to_hz(grid.top))
    low_hz, high_hz = sorted(side * (edge_hz - lo_hz) for edge_hz in edges_hz)
    if low_hz <= 0:
        raise InputError(
            f"zurich.sideband: {zurich.sideband!r} needs the whole band, {hz(edges_hz[0], 9)} to "
            f"{hz(edges_hz[1], 9)}, {'above' if side > 0 else 'below'} zurich.lo, {hz(lo_hz, 9)}."
        )
    return low_hz, high_hz


def clear_centers(low_hz: float, high_hz: float) -> list[float]:
    """The multiples of 200 MHz outside a band, where a centre's leakage drives no qubit."""
    usable = [200e6 * n for n in range(43)]
    return [f for f in usable if not low_hz - 10e6 < f < high_hz + 10e6] or usable


def _center(zurich: ZurichKeys, low_hz: float, high_hz: float) -> float:
    if zurich.center_hz is None:
        return min(clear_centers(low_hz, high_hz), key=lambda f: abs(f - (low_hz + high_hz) / 2))
    if zurich.center_hz % 100e6:
        raise InputError(
            f"zurich.center: {hz(zurich.center_hz, None)} must be a multiple of 100 MHz."
        )
    return zurich.center_hz


def _sampling(config: Config, zurich: ZurichKeys, clock_hz: float, waves: int) -> tuple[int, int]:
    """The divider and the samples of one waveform: by default the finest that fits the memory."""
    pulse, memory = config.pulse.probe(), 262_144 if zurich.hdawg else 98_304
    needed_hz, fitting = _OVERSAMPLING * pulse.extent_hz, {}
    for divider in range(14):
        rate_hz = clock_hz / 2**divider
        length = max(SHORTEST, -(-round(pulse.duration_s * rate_hz) // GRANULE) * GRANULE)
        # The memory is handed out in pages of 1,024 samples.
        if rate_hz >= needed_hz and waves * -(-length // 1024) * 1024 <= memory:
            fitting[rate_hz] = (divider, length)
    if not fitting:
        fewer = " A narrower loop.band or a coarser loop.resolution needs fewer." * (waves > 2)
        raise InputError(
            f"pulse: {waves} waveforms of {seconds(pulse.duration_s)} need a sample rate of at "
            f"least {hz(needed_hz)}, and the {zurich.device} has none at which they fit its "
            f"memory of {memory:,} samples.{fewer}"
        )
    wanted_hz = zurich.sample_rate_hz or max(fitting)
    for rate_hz, sampling in fitting.items():
        if math.isclose(rate_hz, wanted_hz, rel_tol=1e-3):
            return sampling
    raise InputError(
        f"zurich.sample_rate: {hz(wanted_hz)} is not a rate that resolves the pulse and fits the "
        f"memory. Those are {', '.join(format_quantity(rate, 'frequency', 6) for rate in fitting)}."
    )
