"""The SeqC programs: the tracker's own, the shot as a piece for users, and the QA channel's."""

from collections.abc import Callable, Sequence

from atm_drivers.sequencer.form import Variable, assignments
from atm_drivers.sequencer.shot import CARRIER, OUTCOME, PLAYED, PROBE, Shot
from atm_drivers.sequencer.source import plain
from atm_drivers.zurich import mailbox
from atm_drivers.zurich.mailbox import DONE, LAP, PER_WORD, SHOT, SLOT, SLOTS, WRAP
from atm_drivers.zurich.plan import SHORTEST, ZurichLayout
from atm_drivers.zurich.timed import TimedJob, TimedLines
from atm_drivers.zurich.translate import Translation, indented, variable
from atm_tracker.driver_api import hz

EXAMPLE_ROUNDS, EXAMPLE_SAMPLES = 500, 512
READOUT_PROGRAM = """\
// atm-tracker: one readout on integration unit 0 for each marker from the drive channel.
while (true) {
  waitDigTrigger(1);
  startQA(QA_GEN_0, QA_INT_0, false, 0, 0);
}
"""
_RETUNE_SAMPLES = 2048  # enough for the HDAWG's tree, and for its oscillator to settle
_HDAWG_READ_SAMPLES = 12_800  # It waits 1,165 cycles to read a user register. This has a margin.
_HEED = (
    "// This is the last shot once the position has reached the host's limit. Both wrap around.",
    f"if (((atm_phase - getUserReg({mailbox.LIMIT})) & {WRAP // 2}) == 0) {{",
    f"  atm_phase = atm_phase | {DONE};",
    "}",
)


class Writer:
    """Writes the programs for one shot, on the channel's `oscillator`."""

    def __init__(self, plan: ZurichLayout, shot: Shot, *, invert: bool, oscillator: int) -> None:
        self.plan, self.shot, self.invert, self.oscillator = plan, shot, invert, oscillator
        self._kept = [*map(variable, shot.persistent)]
        self._aim = Translation(shot.aim, [*shot.persistent, PLAYED, PROBE], "aim")
        self._update = Translation(shot.update, [*shot.persistent, OUTCOME], "update")
        self.places = self._aim.places | self._update.places
        """The lines of Python, by the comments that name them."""
        steps = assignments(shot.aim)
        moves = any(step.name == PLAYED and step.value != Variable(CARRIER) for step in steps)
        self.retune_samples = _RETUNE_SAMPLES * moves
        """By which a shot in a user's program outlasts its period."""

    def program(self) -> str:
        """Plays from the state in the user registers up to their limit, and reports there."""
        loop = [
            *_keep([*self._kept, "atm_outcomes"]),
            *self._one_shot(self._tune(PLAYED), [], _HEED),
        ]
        return _text(
            self._header("The host writes a job into the user registers and starts this program."),
            *self._mailbox(),
            ["setTrigger(0);", "playZero(ATM_REST);"],
            [f"while ((atm_phase & {DONE}) == 0) {{", *indented(loop), "}", "atm_end();"],
        )

    def piece(self, carrier: int | None, *, timed: bool = False) -> str:
        """Declarations and functions, for the top of a user's own program.

        With no `carrier` to start from, the host sends the state and follows the outcomes.
        A `timed` piece also has `atm_advance`.
        """
        usage = "Call atm_tune() first in your loop, and atm_shot() to track once."
        if carrier is None:
            usage += " End with atm_end().\n// It takes all the user registers."
            state, kept = self._mailbox(), [*self._kept, "atm_outcomes"]
            progress = [f"setUserReg({mailbox.JOB}, atm_phase);"]
        else:
            controller, kept, progress = self.shot.controller, self._kept, None
            values = self.shot.values(controller, controller.start(carrier))
            state = [[f"var {name} = {value};" for name, value in zip(kept, values, strict=True)]]
        retune = [
            "// This shot may be played beside the carrier, once your own pulses are over.",
            "waitWave();",
            f"playZero({_RETUNE_SAMPLES});",
            *self._tune(PLAYED),
        ]
        per_word = TimedJob.per_word if timed else PER_WORD
        shot = self._one_shot(retune if self.retune_samples else [], progress, per_word=per_word)
        if timed:
            lines, kept = self.timed(carrier), [*kept, "atm_pending"]
            state += [lines.start(), lines.advance(_keep(kept))]
            told = [f"atm_advance({self.retune_samples});"] * bool(self.retune_samples)
            shot = [*told, *shot, *lines.after_shot()]
        return _text(
            self._header(usage),
            *state,
            _function("atm_tune", [*_keep(kept), *self._tune(CARRIER)]),
            ["// One tracking shot. It returns while the rest after the readout still plays."],
            _function("atm_shot", shot),
        )

    def timed(self, carrier: int | None) -> TimedLines:
        return TimedLines(self.plan, self.shot, followed=carrier is None)

    def example(self, carrier: int | None, *, timed: bool = False) -> str:
        """An experiment with a tracking shot after each of its own."""
        entry = 2 * self.plan.shifts
        loop = [
            f"repeat ({EXAMPLE_ROUNDS}) {{",
            "  atm_tune();",
            f"  executeTableEntry({entry});",
            "  playZero(ATM_READOUT);  // your readout goes here",
            "  playZero(ATM_REST);",
            "  atm_shot();",
            "}",
        ]
        end = "atm_end();" if carrier is None else f"setUserReg({mailbox.CARRIER}, atm_carrier);"
        return _text(
            [self.piece(carrier, timed=timed)],
            [
                "// Your experiment: here a Gaussian pulse at the tracked frequency.",
                f"const LENGTH = {EXAMPLE_SAMPLES};",
                "wave drive = gauss(LENGTH, 0.5, LENGTH / 2, LENGTH / 8);",
                f"assignWaveIndex(1, 2, drive, 1, 2, zeros(LENGTH), {entry});",
                "playZero(ATM_REST);",
                *(self.timed(carrier).example_loop(entry) if timed else loop),
                end,
            ],
        )

    def _header(self, usage: str) -> list[str]:
        plan, grid, controller = self.plan, self.plan.grid, self.shot.controller
        name, wave = plain(controller.rule.function.__name__), "1, 2, placeholder(ATM_WAVE)"
        settings = zip(controller.rule.settings, controller.settings, strict=True)
        start_hz, step_hz = plan.oscillator_hz(0), plan.sign * grid.step_hz
        # A hair away from zero, so that cutting off the digits cannot lose a frequency word.
        sweep = f"configFreqSweep(0, {start_hz:.6f}, {step_hz + plan.sign * 1e-6:.7f});"
        return [
            f"// atm-tracker: the rule {name} on an {plan.zurich.device}.",
            f"// {usage}",
            f"// Carrier k is at {hz(grid.low_hz, None)} + k * {hz(grid.step_hz, None)}.",
            f"const ATM_TOP = {grid.top};  // the highest carrier",
            f"const ATM_WAVE = {plan.wave_samples};  // samples at {hz(plan.sample_rate_hz, 6)}",
            f"const ATM_READOUT = {plan.readout_samples};  // samples at {hz(plan.clock_hz)}",
            f"const ATM_REST = {plan.rest_samples};  // from the readout to the next shot",
            *(f"// The setting {plain(key)} is {value}." for key, value in settings),
            "",
            "// The first half are the pulse, and the second half its mirror.",
            *(f"assignWaveIndex({wave}, {wave}, {n});" for n in range(2 * plan.shifts)),
            *([] if plan.zurich.hdawg else [sweep]),
        ]

    def _mailbox(self) -> list[list[str]]:
        """Load the state, and define the functions that report."""
        places = [mailbox.CARRIER, mailbox.JOB, *range(mailbox.DATA, mailbox.SIZE)]
        checksum = [
            "var atm_sum = atm_carrier;",
            *(f"atm_sum = atm_sum * 3; atm_sum += {name};" for name in self._kept[1:]),
            f"setUserReg({mailbox.CHECKSUM}, atm_sum);",
        ]
        store = _tree(
            "atm_phase",
            SLOT,
            range(SLOTS),
            lambda slot: f"setUserReg({mailbox.DATA + slot}, atm_outcomes);",
        )
        end = [
            f"atm_phase = atm_phase | {DONE};",
            "atm_checksum();",
            "atm_store();",
            f"setUserReg({mailbox.JOB}, atm_phase);",
        ]
        return [
            [
                *(f"var {v} = getUserReg({n});" for v, n in zip(self._kept, places, strict=False)),
                "var atm_outcomes = 2;",
            ],
            _function("atm_checksum", checksum),
            _function("atm_store", store),
            _function("atm_end", end),
        ]

    def _one_shot(
        self,
        tune: list[str],
        progress: list[str] | None,
        heed: Sequence[str] = (),
        per_word: int = PER_WORD,
    ) -> list[str]:
        """With `progress`, the outcomes go into the ring, and those lines run after each word."""
        plan, shifts = self.plan, self.plan.shifts
        qa, reports = plan.zurich.readout == "qa", progress is not None
        level = "(getFeedback(QA_DATA_RAW) & 1)" if qa else "getDigTrigger(2)"
        entry = [
            f"atm_probe = atm_probe * {shifts};",
            f"atm_played = atm_played & {shifts - 1};",
            "atm_probe += atm_played;",
        ]
        lead_in = [
            "waitWave();",
            f"playZero({SHORTEST});",
            "setTrigger(2);  // the gate marker is high until the probe ends",
            f"playZero({plan.lead_in_samples - SHORTEST});",
        ]
        hand_over = [] if progress is None else _hand_over(progress, per_word)
        if (
            not plan.zurich.hdawg
            or max(plan.pulse_samples, plan.readout_samples) > _HDAWG_READ_SAMPLES
        ):
            hand_over, heed = [*hand_over, *heed], ()
        early = plan.pulse_samples >= plan.readout_samples
        return [
            "var atm_played;",
            "var atm_probe;",
            *self._aim.lines,
            *tune,
            *(entry if shifts > 1 else []),
            *(lead_in if plan.lead_in_samples else []),
            "executeTableEntry(atm_probe);",
            *(hand_over if early else []),
            "// Playback resumes straight after each wait, so no branch can change the period.",
            "waitWave();",
            f"playZero({SHORTEST});",
            "setTrigger(1);  // the marker is high during the readout",
            f"playZero(ATM_READOUT - {2 * SHORTEST});",
            f"playZero({SHORTEST});",
            *([] if early else hand_over),
            "waitWave();",
            "playZero(ATM_REST);",
            f"var atm_outcome = {'1 - ' * self.invert}{level};",
            "setTrigger(0);",
            *["atm_outcomes += atm_outcome;"] * reports,
            *self._update.lines,
            *heed,
        ]

    def _tune(self, name: str) -> list[str]:
        plan, node = self.plan, f"oscs/{self.oscillator}/freq"
        if not plan.zurich.hdawg:
            return [f"setSweepStep(0, {variable(name)});"]
        tree = _tree(
            variable(name),
            plan.shifts,
            range(plan.grid.top // plan.shifts + 1),
            lambda n: f'setDouble("{node}", {plan.oscillator_hz(n * plan.shifts):.6f});',
        )
        return ["// The HDAWG sets its oscillator to constants only, so a tree picks one.", *tree]


def _hand_over(progress: list[str], per_word: int) -> list[str]:
    last_slot = f"(atm_phase & {LAP - SLOT}) == {(SLOTS - 1) * SLOT}"
    lines = [
        f"if ({last_slot}) {{ atm_checksum(); }}",
        "atm_store();",
        *progress,
        f"if ({last_slot}) {{ atm_phase += {LAP - SLOTS * SLOT}; }}",
        f"atm_phase = (atm_phase + {SLOT - per_word * SHOT}) & {WRAP - 1};",
        f"atm_outcomes = (atm_phase & {LAP}) ? 3 : 2;",
    ]
    return [
        "// Hand a full word over. That is slow, so it is done while the sequencer has to wait.",
        f"if ((atm_phase & {SLOT - SHOT}) == {per_word * SHOT}) {{",
        *indented(lines),
        "}",
        "atm_outcomes = atm_outcomes << 1;",
        f"atm_phase += {SHOT};",
    ]


def _keep(variables: list[str]) -> list[str]:
    return [
        "// Keep these. Compilers from 26.1 on overwrite a variable whose first use in a loop is",
        "// a conditional assignment.",
        *(f"{name} += 0;" for name in variables),
    ]


def _tree(name: str, unit: int, leaves: range, leaf: Callable[[int], str]) -> list[str]:
    """Branch on the bits of a variable to the statement `leaf(variable // unit)`."""
    if len(leaves) == 1:
        return [leaf(leaves[0])]
    bit = 1 << ((leaves[0] ^ leaves[-1]).bit_length() - 1)
    middle = leaves[-1] // bit * bit
    return [
        f"if ({name} & {bit * unit}) {{",
        *indented(_tree(name, unit, range(middle, leaves.stop), leaf)),
        "} else {",
        *indented(_tree(name, unit, range(leaves.start, middle), leaf)),
        "}",
    ]


def _function(name: str, body: Sequence[str]) -> list[str]:
    return [f"void {name}() {{", *indented(body), "}"]


def _text(*paragraphs: list[str]) -> str:
    return "\n\n".join("\n".join(paragraph).rstrip() for paragraph in paragraphs) + "\n"
