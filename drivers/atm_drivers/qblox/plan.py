"""What a config asks of one qubit's sequencers, in their own units."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from atm_drivers.qblox.config import Module, QbloxSection
from atm_drivers.qblox.q1asm import MAX_NCO_HZ, UNITS_PER_HZ
from atm_drivers.qblox.staircase import Staircase, staircase
from atm_drivers.readout.config import ReadoutSection
from atm_drivers.readout.discriminator import require_threshold
from atm_tracker.driver_api import Complexes, Config, Grid, InputError, hz, seconds, take_turns

MEMORY: dict[Module, int] = {"QCM": 16384, "QCM-RF": 16384, "QRM": 12288, "QRM-RF": 12288}
"""In instructions."""
_KEPT_FOR_THE_RULE = 2000
_MAX_BINS = 131_072
_MAX_INTEGRATION_NS = 2**24 - 4
_MIN_SUB_WINDOW_NS, _MAX_SUB_WINDOWS = 1000, 256
_MAX_LEAD_NS = 10_000_000
_VISIBLE_IMAGE = 0.05


@dataclass(frozen=True, eq=False)
class QbloxLayout:
    """A shot is the probe, a wait of `settle_ns`, `windows` integrations, and the rest."""

    config: Config
    qblox: QbloxSection
    grid: Grid
    pulse: Staircase
    period_ns: int
    settle_ns: int
    window_ns: int
    windows: int
    threshold: float
    """On an integration's mean."""
    block_s: float
    turn_ns: int = 0
    """By how much its shots follow those of the first qubit on its line or sensor."""

    @property
    def levels(self) -> tuple[Complexes, Complexes]:
        """Of the pulse and its mirror."""
        both = self.pulse.levels, self.pulse.levels.conj()
        return (both[1], both[0]) if self.config.backend.swap_sideband else both

    @property
    def probe_ns(self) -> int:
        return len(self.pulse.levels) * self.pulse.step_ns

    @property
    def read_ns(self) -> int:
        return self.settle_ns + self.windows * self.window_ns

    @property
    def rest_ns(self) -> int:
        return self.period_ns - self.probe_ns - self.read_ns

    @property
    def lead_ns(self) -> int:
        """Before a block's first probe. The spin is initialized in it, as in a rest."""
        return min(self.period_ns, _MAX_LEAD_NS) + self.turn_ns

    @property
    def period_s(self) -> float:
        return self.period_ns * 1e-9

    @property
    def block_shots(self) -> int:
        return min(max(round(self.block_s / self.period_s), 1), _MAX_BINS)

    @property
    def first_word(self) -> int:
        """What `set_freq` is given for carrier 0."""
        return round((self.grid.low_hz - (self.qblox.drive.lo_hz or 0)) * UNITS_PER_HZ)

    @property
    def step_word(self) -> int:
        return round(self.grid.step_hz * UNITS_PER_HZ)

    def nco_hz(self, carrier: int) -> float:
        return (self.first_word + carrier * self.step_word) / UNITS_PER_HZ

    def warnings(self) -> list[str]:
        found, ends_hz = [], (self.nco_hz(0), self.nco_hz(self.grid.top))
        if self.qblox.drive.lo_hz and ends_hz[0] <= 0 <= ends_hz[1]:
            found.append("qblox.drive.lo lies in loop.band, so its leakage may drive the qubit.")
        image_hz = 1e9 / self.pulse.step_ns
        if image_hz < ends_hz[1] - ends_hz[0] and self.pulse.image > _VISIBLE_IMAGE:
            found.append(
                f"Steps of {self.pulse.step_ns} ns also flip a qubit {hz(image_hz, 3)} from the "
                f"carrier, with up to {self.pulse.image:.0%}. Keep loop.band narrower than that."
            )
        return found


def plan_qubit(config: Config, group: Iterable[Config] = ()) -> QbloxLayout:
    """`group` are all qubits that play in the same blocks."""
    qblox, readout = config.section(QbloxSection), config.section(ReadoutSection)
    drive, grid, windows = qblox.drive, config.grid(), _windows(readout)
    step_ns = _ns(qblox.step_s) if qblox.step_s else None
    most_steps = (MEMORY[drive.module] - _KEPT_FOR_THE_RULE) // 4
    pulse = staircase(config.pulse.probe(), drive.amplitude, most_steps, step_ns)
    period_ns = _ns(1 / config.loop.shot_rate_hz)
    block_s = qblox.block_s or _block_s([*group] or [config])
    threshold = require_threshold(readout)
    plan = QbloxLayout(config, qblox, grid, pulse, period_ns, *windows, threshold, block_s)
    ends_hz = plan.nco_hz(0), plan.nco_hz(grid.top)
    if max(map(abs, ends_hz)) > MAX_NCO_HZ:
        lo = f"an LO at {hz(drive.lo_hz, None)}" if drive.lo_hz else "no LO"
        raise InputError(
            f"qblox.drive.lo: with {lo}, loop.band needs the NCO from {hz(ends_hz[0])} to "
            f"{hz(ends_hz[1])}. It reaches {hz(MAX_NCO_HZ)} either side of zero."
        )
    if abs(plan.threshold) > 1:
        raise InputError(f"readout.threshold: {plan.threshold:g} must be from -1 to 1 on a QRM.")
    return plan


def plan_qubits(qubits: Mapping[str, Config]) -> dict[str, QbloxLayout]:
    """Those that share a line or a sensor get their turns within one shot period."""
    plans: dict[str, QbloxLayout] = {}
    for name, config in qubits.items():
        try:
            plans[name] = plan_qubit(config, qubits.values())
        except InputError as error:
            raise InputError(f"{name}: " * config.qubit.one_of_several + str(error)) from None
    for names in (names for names in take_turns(qubits) if len(names) > 1):
        turn_ns, period_ns, who = 0, plans[names[0]].period_ns, " and ".join(names)
        if any(plans[name].period_ns != period_ns for name in names):
            raise InputError(f"{who}: loop.shot_rate: must be the same, as they take turns.")
        for name in names:
            plans[name] = replace(plans[name], turn_ns=turn_ns)
            turn_ns += plans[name].probe_ns + plans[name].read_ns
        if turn_ns > period_ns:
            raise InputError(
                f"{who}: loop.shot_rate: their probes and readouts take {seconds(turn_ns * 1e-9)} "
                f"in turns, so the rate can be {hz(1e9 / turn_ns)} at most."
            )
    return plans


def _block_s(configs: Iterable[Config]) -> float:
    """25 times the pause, at 4 ms a command, and some more for the host's own work."""
    commands = sum(3 + 4 * len(config.section(QbloxSection).parts) for config in configs)
    return 25 * 4e-3 * commands + 0.5


def _ns(time_s: float) -> int:
    return 4 * round(time_s / 4e-9)


def _windows(readout: ReadoutSection) -> tuple[int, int, int]:
    """When the first integration starts, how long each lasts, and their number."""
    if not readout.window_s:
        raise InputError(
            'readout.window: this is required on Qblox, with readout.kind "blockade" or '
            '"elzerman". It counts from the end of the probe.'
        )
    if readout.reference_s or not readout.reset:
        key = "reference" if readout.reference_s else "reset"
        raise InputError(f"readout.{key}: a QRM only compares with a threshold. Leave it out.")
    start_ns, end_ns = map(_ns, readout.window_s)
    key, window_ns = "window", end_ns - start_ns
    shortest_ns = 4
    if readout.kind == "elzerman":
        key = "filter" if readout.filter_s else "sample_period"
        shortest_ns = max(_MIN_SUB_WINDOW_NS, -(-window_ns // _MAX_SUB_WINDOWS))
        window_ns = _ns(readout.filter_s or readout.sample_period_s or 0)
    if not shortest_ns <= window_ns <= _MAX_INTEGRATION_NS:
        raise InputError(
            f"readout.{key}: an integration of {seconds(window_ns * 1e-9)} must last from "
            f"{seconds(shortest_ns * 1e-9)} to {seconds(_MAX_INTEGRATION_NS * 1e-9)}."
        )
    return start_ns, window_ns, max((end_ns - start_ns) // window_ns, 1)
