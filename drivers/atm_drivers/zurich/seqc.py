"""The SeqC programs: the tracker's own, the shot as a piece for users, and the QA channel's."""

from collections.abc import Callable, Sequence

from atm_drivers.zurich import mailbox
from atm_drivers.zurich.plan import SHORTEST, Plan
from atm_drivers.zurich.translate import CARRIER, UP, indented, plain, refusal, translate
from atm_tracker.base.units import hz
from atm_tracker.control.real_time import RealTimeController

EXAMPLE_ROUNDS, EXAMPLE_SAMPLES = 500, 512
READOUT_PROGRAM = """\
// atm-tracker: one readout on integration unit 0 for each marker from the drive channel.
while (true) {
  waitDigTrigger(1);
  startQA(QA_GEN_0, QA_INT_0, false, 0, 0);
}
"""


class Writer:
    """Writes the programs for one controller."""

    def __init__(self, plan: Plan, controller: RealTimeController, *, invert: bool) -> None:
        self._plan, self._controller, self._invert = plan, controller, invert
        self._rule = translate(controller)
        if len(self._rule.registers) > mailbox.SIZE - mailbox.DATA:
            reason = f"its {len(self._rule.registers)} registers are too many for the sequencer"
            raise refusal(controller.rule, None, reason)

    def program(self) -> str:
        """Plays the block that the user registers ask for, reports there, and ends."""
        registers, left, one = self._rule.registers, mailbox.LEFT, mailbox.ONE_LEFT
        slots = range(1, mailbox.SIZE - mailbox.DATA)
        store = _tree(
            "atm_job",
            32 * one,
            slots,
            lambda slot: f"setUserReg({mailbox.DATA + slot}, atm_outcomes);",
        )
        mask = self._controller.mask
        order = "1" if mask == 1 else f"((atm_job & ATM_DWELL) ? 1 : {mask})"
        shot = [
            *_keep(["atm_job", CARRIER, "atm_outcomes", *registers]),
            "atm_tune();",
            f"var {UP} = (atm_job & {order}) != 0;  // the probe",
            self._play(),
            "// Hand over every 32 outcomes. That is slow, so it is done while the pulse plays.",
            f"if ((atm_job & {31 * one}) == 0) {{",
            *indented(store),
            "}",
            "atm_outcomes = atm_outcomes << 1;",
            *self._read("atm_outcomes +="),
            f"{UP} = {UP} == (atm_outcomes & 1);",
            "if ((atm_job & ATM_DWELL) == 0) {",
            *indented(self._update()),
            "}",
            f"atm_job += {1 - one};  // the phase goes up by one, and the shots left go down",
        ]
        return _text(
            self._header("The host writes a job into the user registers and starts this program."),
            [f"const ATM_DWELL = {mailbox.DWELL};  // in the job: hold the carrier still"],
            [
                f"var atm_job = getUserReg({mailbox.JOB});",
                f"var {CARRIER} = getUserReg({mailbox.CARRIER});",
                *(f"var {r} = getUserReg({n});" for n, r in enumerate(registers, mailbox.DATA)),
                "var atm_outcomes = 0;",
            ],
            self._tune(),
            ["setTrigger(0);", "playZero(ATM_REST);"],
            ["do {", *indented(shot), f"}} while (atm_job & {left});"],
            [
                f"setUserReg({mailbox.DATA}, atm_outcomes);",
                "var atm_checksum = 0;",
                *(f"atm_checksum = atm_checksum * 3 + {name};" for name in registers),
                f"setUserReg({mailbox.CHECKSUM}, atm_checksum);",
                f"setUserReg({mailbox.CARRIER}, {CARRIER});",
                f"setUserReg({mailbox.JOB}, atm_job);",
            ],
        )

    def piece(self, carrier: int) -> str:
        """Declarations and two functions, for the top of a user's own program."""
        starts = zip(self._rule.registers, self._controller.registers, strict=True)
        shot = [
            f"var {UP} = (atm_phase & {self._controller.mask}) != 0;  // the probe",
            self._play(),
            *self._read("var atm_outcome ="),
            f"{UP} = {UP} == atm_outcome;",
            *self._update(),
            "atm_phase = (atm_phase + 1) & 3;",
        ]
        return _text(
            self._header("Call atm_tune() first in your loop, and atm_shot() to track once."),
            [
                f"var {CARRIER} = {carrier};",
                "var atm_phase = 0;",
                *(f"var {name} = {value};" for name, value in starts),
            ],
            self._tune(_keep([CARRIER, "atm_phase", *self._rule.registers])),
            ["// One tracking shot. It returns while the rest after the readout still plays."],
            ["void atm_shot() {", *indented(shot), "}"],
        )

    def example(self, carrier: int) -> str:
        """An experiment with a tracking shot after each of its own."""
        return _text(
            [self.piece(carrier)],
            [
                "// Your experiment: here a Gaussian pulse at the tracked frequency.",
                f"const LENGTH = {EXAMPLE_SAMPLES};",
                "wave drive = gauss(LENGTH, 0.5, LENGTH / 2, LENGTH / 8);",
                f"assignWaveIndex(1, 2, drive, 1, 2, zeros(LENGTH), {2 * self._plan.shifts});",
                "playZero(ATM_REST);",
                f"repeat ({EXAMPLE_ROUNDS}) {{",
                "  atm_tune();",
                f"  executeTableEntry({2 * self._plan.shifts});",
                "  playZero(ATM_READOUT);  // your readout goes here",
                "  playZero(ATM_REST);",
                "  atm_shot();",
                "}",
                f"setUserReg({mailbox.CARRIER}, {CARRIER});",
            ],
        )

    def _header(self, usage: str) -> list[str]:
        plan, grid = self._plan, self._plan.grid
        name, wave = plain(self._controller.rule.function.__name__), "1, 2, placeholder(ATM_WAVE)"
        return [
            f"// atm-tracker: the rule {name} on an {plan.zurich.device}.",
            f"// {usage}",
            f"// Carrier k is at {hz(grid.low_hz, None)} + k * {hz(grid.step_hz, None)}.",
            f"const ATM_TOP = {grid.top};  // the highest carrier",
            f"const ATM_WAVE = {plan.wave_samples};  // samples at {hz(plan.sample_rate_hz, 6)}",
            f"const ATM_READOUT = {plan.readout_samples};  // samples at {hz(plan.clock_hz)}",
            f"const ATM_REST = {plan.rest_samples};  // from the readout to the next pulse",
            *self._rule.constants,
            "",
            "// The first half are the pulse, and the second half its mirror.",
            *(f"assignWaveIndex({wave}, {wave}, {n});" for n in range(2 * plan.shifts)),
        ]

    def _tune(self, first: Sequence[str] = ()) -> list[str]:
        plan = self._plan
        if plan.zurich.hdawg:
            before = ["// The HDAWG sets its oscillator to constants only, so a tree picks one."]
            body = _tree(
                CARRIER,
                plan.shifts,
                range(plan.grid.top // plan.shifts + 1),
                lambda n: f'setDouble("oscs/0/freq", {plan.oscillator_hz(n * plan.shifts):.6f});',
            )
        else:
            start_hz, step_hz = plan.oscillator_hz(0), plan.sign * plan.grid.step_hz
            # A hair away from zero, so that cutting off the digits cannot lose a frequency word.
            before = [f"configFreqSweep(0, {start_hz:.6f}, {step_hz + plan.sign * 1e-6:.7f});"]
            body = [f"setSweepStep(0, {CARRIER});"]
        return [*before, "void atm_tune() {", *indented([*first, *body]), "}"]

    def _play(self) -> str:
        shifts = self._plan.shifts
        entry = UP if shifts == 1 else f"{UP} * {shifts} + ({CARRIER} & {shifts - 1})"
        return f"executeTableEntry({entry});"

    def _read(self, assignment: str) -> list[str]:
        qa = self._plan.zurich.readout == "qa"
        level = "(getFeedback(QA_DATA_RAW) & 1)" if qa else "getDigTrigger(2)"
        return [
            "// Playback resumes straight after each wait, so no branch can change the period.",
            "waitWave();",
            f"playZero({SHORTEST});",
            "setTrigger(1);  // the marker is high during the readout",
            f"playZero(ATM_READOUT - {2 * SHORTEST});",
            f"playZero({SHORTEST});",
            "waitWave();",
            "playZero(ATM_REST);",
            f"{assignment} {'1 - ' * self._invert}{level};",
            "setTrigger(0);",
        ]

    def _update(self) -> list[str]:
        return [
            *self._rule.statements,
            f"if ({CARRIER} < 0) {{ {CARRIER} = 0; }}",
            f"if ({CARRIER} > ATM_TOP) {{ {CARRIER} = ATM_TOP; }}",
        ]


def _keep(variables: list[str]) -> list[str]:
    return [
        "// Keep these. Compilers from 26.1 on overwrite a variable whose first use in a loop is",
        "// a conditional assignment.",
        *(f"{name} += 0;" for name in variables),
    ]


def _tree(variable: str, unit: int, leaves: range, leaf: Callable[[int], str]) -> list[str]:
    """Branch on the bits of `variable` to the statement `leaf(variable // unit)`."""
    if len(leaves) == 1:
        return [leaf(leaves[0])]
    bit = 1 << ((leaves[0] ^ leaves[-1]).bit_length() - 1)
    middle = leaves[-1] // bit * bit
    return [
        f"if ({variable} & {bit * unit}) {{",
        *indented(_tree(variable, unit, range(middle, leaves.stop), leaf)),
        "} else {",
        *indented(_tree(variable, unit, range(leaves.start, middle), leaf)),
        "}",
    ]


def _text(*paragraphs: list[str]) -> str:
    return "\n\n".join("\n".join(paragraph).rstrip() for paragraph in paragraphs) + "\n"
