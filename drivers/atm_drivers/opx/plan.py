"""What the tracking program is to play, for one qubit or several. It needs no instrument."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations, zip_longest

from atm_drivers.opx.config import OpxSection
from atm_drivers.opx.drive import plan_drive
from atm_drivers.opx.lab import Lab
from atm_drivers.opx.program import Part, TrackingProgram
from atm_drivers.opx.readout import with_built_in_steps
from atm_drivers.opx.timing import Pacer
from atm_drivers.opx.tracker import QuaTracker
from atm_tracker.driver_api import Config, InputError, take_turns


class OpxLayout:
    """Qubits are numbered as in `configs`. Raises `InputError` for what cannot be played."""

    def __init__(self, configs: Sequence[Config], lab: Lab) -> None:
        self.configs, self.lab_config = configs, lab.require_config()
        self.drives, self._steps = [], []
        for config in configs:
            name, several = config.qubit.name, len(configs) > 1
            try:
                self.drives.append(plan_drive(config, self.lab_config))
                self._steps.append(with_built_in_steps(config, lab.of(name, required=several)))
            except InputError as error:
                raise InputError(f"{name}: {error}" if several else str(error)) from None
        for (first, one), (second, other) in combinations(
            zip(configs, self.drives, strict=True), 2
        ):
            if one.ports & other.ports and not first.qubit.shares_line(second.qubit):
                raise InputError(
                    f"{first.qubit.name} and {second.qubit.name}: opx.element: {one.element!r} and "
                    f"{other.element!r} use the same port. If the qubits share a drive line, give "
                    "both the same qubit.line."
                )
        numbers = {config.qubit.name: number for number, config in enumerate(configs)}
        sets = take_turns({config.qubit.name: config for config in configs}, _share_elements)
        self.turns = [[numbers[name] for name in turn if name] for turn in zip_longest(*sets)]
        """The turns of a round. The qubits within one play side by side."""
        self.qua_config = reduce(lambda c, drive: drive.added_to(c), self.drives, self.lab_config)
        self.pacer()  # It refuses a rate that is too high.

    def pacer(self) -> Pacer:
        return Pacer(self.configs[0].loop.shot_rate_hz, self._known_cycles())

    def program(self, trackers: Sequence[QuaTracker]) -> TrackingProgram:
        turns = [
            [
                Part(number, trackers[number], self._steps[number][0], self._cycles(number))
                for number in turn
            ]
            for turn in self.turns
        ]
        return TrackingProgram(turns, self._known_cycles())

    def _cycles(self, number: int) -> tuple[int, int, int]:
        initialize, probe, read = self._steps[number][1]
        return initialize, max(probe, self.drives[number].cycles), read

    def _known_cycles(self) -> int:
        """Of a round. Each step lasts as long as that of the turn's slowest qubit."""
        steps = (step for turn in self.turns for step in zip(*map(self._cycles, turn), strict=True))
        return sum(map(max, steps))


def _share_elements(first: Config, second: Config) -> bool:
    one, other = (
        {opx.sensor, *opx.initialize_gates, *opx.probe_gates, *opx.read_gates}
        for opx in (first.section(OpxSection), second.section(OpxSection))
    )
    return not one.isdisjoint(other)
