"""Run a compiled program on made-up outcomes, and compare it with the Python rule bit for bit."""

import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count, pairwise

from atm_drivers.zurich import mailbox
from atm_drivers.zurich.listing import Address, Instruction
from atm_drivers.zurich.mailbox import Job
from atm_drivers.zurich.plan import CYCLE, GRANULE, Plan
from atm_drivers.zurich.sequencer import Pulse, Sequencer, SequencerFault
from atm_tracker.base.errors import BackendError
from atm_tracker.control.base import State
from atm_tracker.control.real_time import RealTimeController
from atm_tracker.control.rules import Rule, still

_LENGTHS = (1, 2, 3, 31, 32, 33, 64, 95, mailbox.MAX_SHOTS)
# The chance of "up" after a step down, and after a step up: noise, runs, zigzags, drifts.
_HABITS = ((0.5, 0.5), (0.1, 0.9), (0.9, 0.1), (1, 1), (1, 0), (0, 0), (0.7, 0.7), (0.3, 0.3))
_TOLERANCE_HZ = 1e-3


class Mismatch(Exception):
    """The compiled program does not do what the Python rule does."""


@dataclass
class Findings:
    shots: int = 0
    instructions: int = 0
    """The most in one shot."""
    cycles: int = 0
    """The most that the sequencer took from reading an outcome to queueing the next pulse."""
    periods: set[int] = field(default_factory=set)


class Check:
    """Stands in for the qubit, and follows each shot with the Python rule."""

    def __init__(
        self,
        code: list[Instruction],
        lengths: dict[int, int],
        plan: Plan,
        controller: RealTimeController,
        *,
        invert: bool,
    ) -> None:
        self._plan, self._controller, self._invert = plan, controller, invert
        self._sequencer = Sequencer(code)
        self._lengths = lengths
        self._chance, self._numbers, self._up = random.Random(0), count(), 0
        self._habit: tuple[float, float] = _HABITS[0]
        self.findings = Findings()

    def program(self) -> Findings:
        """Blocks of many lengths, both ends of the band, dwells and every branch of the tree."""
        controller, grid = self._controller, self._plan.grid
        for start in (grid.top // 2, 0, grid.top):
            state = controller.start(start)
            for shots in _LENGTHS:
                state = self._block(controller, state, shots)
        dwell = RealTimeController(Rule(still), grid, controller.probes[0])
        self._block(dwell, self._block(dwell, dwell.start(grid.top // 3), 5), 40)
        for carrier in self._spread():
            self._block(dwell, dwell.start(carrier), 2)
        return self.findings

    def example(self, carrier: int, rounds: int) -> None:
        """A program in which the piece's shots alternate with pulses of the user's."""
        reply = self._run(self._controller, self._controller.start(carrier), [0] * mailbox.SIZE)
        if (len(self._outcomes), reply[mailbox.CARRIER]) != (rounds, self._expected[0]):
            raise Mismatch("the example does not end at the Python rule's carrier")

    def _spread(self) -> Iterator[int]:
        top, shifts = self._plan.grid.top, self._plan.shifts
        if not self._plan.zurich.hdawg:
            return (top >> bits for bits in range(top.bit_length()))
        return (min(leaf * shifts + leaf % shifts, top) for leaf in range(top // shifts + 1))

    def _block(self, controller: RealTimeController, state: State, shots: int) -> State:
        job = Job(controller, state, shots, controller is not self._controller, next(self._numbers))
        reply = self._run(controller, state, job.request())
        pulses = self._sequencer.pulses
        try:
            *_, outcome, state = job.replay(reply)
        except BackendError as error:
            raise Mismatch(str(error)) from None
        if outcome.tolist() != self._outcomes or len(pulses) != shots:
            raise Mismatch(f"a block of {shots} shots reports other outcomes than it read")
        for pulse, following in pairwise(pulses):
            cycles = (following.queued - (pulse.read or 0)) // CYCLE
            self.findings.cycles = max(self.findings.cycles, cycles)
            executed = following.executed - pulse.executed
            self.findings.instructions = max(self.findings.instructions, executed)
            self.findings.periods.add(following.start - pulse.start)
        self.findings.shots += shots
        return state

    def _run(self, controller: RealTimeController, state: State, request: list[int]) -> list[int]:
        self._steps, self._outcomes = controller.steps(state.copy()), list[int]()
        self._expected = next(self._steps)
        try:
            return self._sequencer.run(request, self._lengths, self._answer)
        except SequencerFault as fault:
            raise Mismatch(str(fault)) from None

    def _answer(self, pulse: Pulse) -> int:
        self._compare(pulse)
        if self._chance.random() < 1 / 40:
            self._habit = self._chance.choice(_HABITS)
        self._up = int(self._chance.random() < self._habit[self._up])
        outcome = int(self._up == self._expected[1])
        self._outcomes.append(outcome)
        try:
            self._expected = self._steps.send(outcome)
        except Exception as error:
            raise Mismatch(f"the Python rule raised {error!r}") from error
        return outcome ^ self._invert

    def _compare(self, pulse: Pulse) -> None:
        plan, (carrier, probe) = self._plan, self._expected
        shot = f"shot {len(self._outcomes) + 1} of a block"
        played = (pulse.entry, pulse.oscillator * plan.clock_hz)
        wanted = (plan.entry(carrier, probe), plan.oscillator_hz(carrier))
        if played[0] != wanted[0] or abs(played[1] - wanted[1]) > _TOLERANCE_HZ:
            raise Mismatch(
                f"{shot} plays waveform {played[0]} at {played[1]:.3f} Hz, but the Python rule "
                f"asks for waveform {wanted[0]} at {wanted[1]:.3f} Hz"
            )
        if pulse.end - pulse.start != plan.pulse_samples:
            ratio = (pulse.end - pulse.start) / plan.pulse_samples
            raise Mismatch(f"the pulse lasts {ratio:g} times as long: its sample rate is wrong")
        source = Address.QA_RESULT if plan.zurich.readout == "qa" else Address.TRIGGER
        # Each comes a few instructions after its wait.
        delays = (
            (pulse.marked or 0) - pulse.end,
            (pulse.read or 0) - pulse.end - plan.readout_samples,
        )
        if pulse.source != source or not all(0 <= delay <= 4 * GRANULE for delay in delays):
            raise Mismatch(f"{shot} does not mark and read its outcome when it should")
