"""Run a compiled program on made-up outcomes, and compare it with the Python rule bit for bit."""

from dataclasses import dataclass, field

from atm_drivers.sequencer.check import Mismatch, Trial, trials
from atm_drivers.zurich import mailbox
from atm_drivers.zurich.listing import Address, Instruction
from atm_drivers.zurich.mailbox import Job
from atm_drivers.zurich.plan import CYCLE, GRANULE
from atm_drivers.zurich.seqc import EXAMPLE_SAMPLES, Writer
from atm_drivers.zurich.sequencer import Pulse, Sequencer, SequencerFault
from atm_drivers.zurich.timed import TimedJob
from atm_tracker.driver_api import BackendError

# Either side of a word's end, and more than two laps of the ring.
_LENGTHS = (1, 2, 29, 30, 2 * mailbox.MAX_SHOTS + 40)
_SHOTS_A_READING = 40
_TOLERANCE_HZ = 1e-3


@dataclass
class Findings:
    shots: int = 0
    instructions: int = 0
    """The most in one shot."""
    cycles: int = 0
    """The most that the sequencer took from reading an outcome to being ready for the next shot."""
    periods: set[int] = field(default_factory=set)


class Check:
    """Stands in for the qubit and for the host. Its methods raise `Mismatch`."""

    def __init__(self, code: list[Instruction], lengths: dict[int, int], writer: Writer) -> None:
        self._sequencer, self._lengths, self._plan = Sequencer(code), lengths, writer.plan
        self._shot, self._invert, self._oscillator = writer.shot, writer.invert, writer.oscillator
        self._job: Job | None = None
        self._writer = writer
        self.findings = Findings()

    def program(self) -> None:
        """Blocks of many lengths, both ends of the band, dwells and every branch of the tree."""
        top, shifts = self._plan.grid.top, self._plan.shifts
        leaves = (min(leaf * shifts + leaf % shifts, top) for leaf in range(top // shifts + 1))
        for trial in trials(self._shot, _LENGTHS, leaves if self._plan.zurich.hdawg else None):
            self._job = Job(self._shot, trial.controller, trial.start, trial.shots, self._job)
            self._run(trial, self._job)

    def example(self, carrier: int | None, rounds: int, *, timed: bool = False) -> None:
        """A program in which the shots of `Writer.piece` alternate with pulses of the user's."""
        controller = self._shot.controller
        start = controller.start(self._plan.grid.top // 2 if carrier is None else carrier)
        job, idle = Job(self._shot, controller, start, rounds, followed=True), []
        if timed:
            lines, more = self._writer.timed(carrier), EXAMPLE_SAMPLES + self._writer.retune_samples
            idle = lines.clock.idle_periods([wait + more for wait in lines.example_waits]).tolist()
            job = TimedJob(self._shot, controller, start)
        trial = Trial(self._shot, controller, start, rounds, idle=idle)
        if carrier is None:
            self._run(trial, job)
            return
        self._run(trial, None)
        if self._sequencer.user_registers[mailbox.CARRIER] != trial.finish().carrier:
            raise Mismatch("the example does not end at the Python rule's carrier")

    def _run(self, trial: Trial, job: Job | None) -> None:
        sequencer, self._trial, self._last = self._sequencer, trial, list[Pulse]()
        sequencer.start(job.request if job else [0] * mailbox.SIZE, self._lengths, self._answer)
        interval = _SHOTS_A_READING * self._plan.period_samples
        try:
            for reading in range(1, 4 + 8 * trial.shots // _SHOTS_A_READING):
                ended = sequencer.advance(reading * interval)
                if job:
                    job.read(sequencer.user_registers, not ended)
                    if (limit := job.extend(trial.shots)) is not None:
                        sequencer.user_registers[mailbox.LIMIT] = limit
                if job.ended if job else ended:
                    break
            else:
                raise Mismatch(f"a block of {trial.shots} shots does not end")
        except (SequencerFault, BackendError) as fault:
            raise Mismatch(str(fault)) from None
        if job and job.outcomes[isinstance(job, TimedJob) :] != trial.outcomes:
            raise Mismatch(f"a block of {trial.shots} shots reports other outcomes than it read")
        self.findings.shots += trial.shots

    def _answer(self, pulse: Pulse) -> int:
        self._compare(pulse)
        findings = self.findings
        for last in self._last:
            findings.cycles = max(findings.cycles, (pulse.ready - (last.read or 0)) // CYCLE)
            findings.instructions = max(findings.instructions, pulse.executed - last.executed)
            findings.periods.add(pulse.start - last.start)
        self._last = [pulse]
        return self._trial.answer(*self._trial.expected) ^ self._invert

    def _compare(self, pulse: Pulse) -> None:
        plan, (carrier, probe) = self._plan, self._trial.expected
        shot = f"shot {len(self._trial.outcomes) + 1} of a block"
        if list(pulse.oscillators) != [self._oscillator]:
            raise Mismatch(f"{shot} sets another oscillator than number {self._oscillator}")
        played = (pulse.entry, pulse.oscillators[self._oscillator] * plan.clock_hz)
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
        due = [(pulse.marked, pulse.end), (pulse.read, pulse.end + plan.readout_samples)]
        if pulse.source != source or not _on_time(due):
            raise Mismatch(f"{shot} does not mark and read its outcome when it should")
        gate = [
            (pulse.gate_opened, pulse.start - plan.lead_in_samples),
            (pulse.gate_closed, pulse.end),
        ]
        if plan.lead_in_samples and not _on_time(gate):
            raise Mismatch(f"the gate marker of {shot} does not span its lead-in and its probe")


def _on_time(events: list[tuple[int | None, int]]) -> bool:
    """Each comes a few instructions after its wait."""
    return all(time is not None and 0 <= time - due <= 4 * GRANULE for time, due in events)
