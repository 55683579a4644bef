"""`atm-tracker selftest` on a Zurich instrument."""

from contextlib import closing, suppress
from dataclasses import replace

import zhinst.core

from atm_drivers.sequencer.selftest import SequencerSteps
from atm_drivers.zurich.backend import ZurichBackend
from atm_drivers.zurich.channel import WrongInstrument
from atm_drivers.zurich.connection import WrongVersion, labone_version
from atm_drivers.zurich.instrument import WrongFrequency, is_near
from atm_drivers.zurich.keys import ZurichKeys
from atm_drivers.zurich.settings import outcome_socket
from atm_tracker.driver_api import Config, Failed, Found, Options, Skipped, Step, Steps, hz

_BEYOND_ANY_SIGNAL_V = 4.8
_INPUT_SHOTS = 40
_REFERENCES = ("internal", "external", "ZSync")


def steps(config: Config, options: Options) -> Steps:
    with closing(ZurichSteps(config, options)) as test:
        yield test.connect()
        yield test.versions()
        yield test.options()
        yield test.reference()
        yield test.channel()
        yield test.load()
        yield test.first_shots()
        yield test.band()
        yield test.replay()
        yield test.outcome_input()
        yield test.round_trip()
        yield test.period()


class ZurichSteps(SequencerSteps):
    backend: ZurichBackend

    def __init__(self, config: Config, options: Options) -> None:
        super().__init__(config, options)
        self._zurich = config.section(ZurichKeys)
        self._refusal: Exception | None = None  # at connecting, for a later step to report
        self._oscillator_hz = 0.0  # as an SG channel's node last showed it

    @property
    def gap_free(self) -> bool:
        return self._zurich.stream

    def exchange(self) -> None:
        self.backend.instrument.poll()

    def read_back(self, carrier: int) -> bool:
        """The back end reads an HDAWG's itself. An SG channel's node may follow, or stay put."""
        if self._zurich.hdawg:
            return self._zurich.read_back_frequency
        before_hz, wanted_hz = self._oscillator_hz, self.backend.plan.oscillator_hz(carrier)
        found_hz = self._read_oscillator()
        if found_hz != before_hz and not is_near(found_hz, wanted_hz):
            raise WrongFrequency(f"the oscillator is at {hz(found_hz, 9)}, not {hz(wanted_hz, 9)}")
        return is_near(found_hz, wanted_hz)

    def connect(self) -> Step:
        step = super().connect()

        def check() -> str:
            try:
                step.check()
            except (WrongVersion, WrongInstrument) as refusal:
                self._refusal = refusal
            return "the data server answers"

        remedy = "Check zurich.host, port and serial, and that LabOne shows the instrument as free."
        return replace(step, check=check, remedy=remedy)

    def versions(self) -> Step:
        refused = isinstance(self._refusal, WrongVersion)

        def check() -> Found:
            if self._refusal:
                raise self._refusal if refused else Skipped("the instrument is another one")
            instrument, core = self.backend.instrument, zhinst.core.__version__
            for problem in instrument.channel.version_problems():
                raise WrongVersion(problem)
            labone = labone_version(instrument.nodes.session)
            text = f"LabOne {labone}, zhinst-core {core} and the firmware match"
            return Found(text, {"labone": labone, "zhinst_core": core})

        return Step("versions", check, "Make them match, as the message says.", essential=refused)

    def options(self) -> Step:
        remedy = "Make zurich.device, channel and options say what LabOne's Device tab shows."

        def check() -> Found:
            if self._refusal:
                raise self._refusal
            zurich, installed = self._zurich, self.backend.instrument.options.split()
            text = f"an {zurich.device} with {', '.join(installed) or 'no options'}"
            if missing := [option for option in zurich.options if option not in installed]:
                raise Failed(f"{text}, but zurich.options has {', '.join(missing)}", remedy)
            unnamed = zurich.hdawg and zurich.channel and "MF" in {*installed} - {*zurich.options}
            warning = 'Add "MF" to zurich.options, or `compile` writes for another oscillator.'
            return Found(text, {"options": " ".join(installed)}, warning if unnamed else "")

        return Step("options", check, remedy, essential=self._refusal is not None)

    def reference(self) -> Step:
        remedy = "Lock the instrument and the LO to one reference. The tracker does not set it."

        def check() -> Found:
            leaves = (
                ("source", "status") if self._zurich.hdawg else ("in/sourceactual", "in/status")
            )
            paths = [f"system/clocks/referenceclock/{leaf}" for leaf in leaves]
            source, status = self.backend.instrument.nodes.read(paths).values()
            if status:
                raise Failed("the instrument has not locked to its reference clock", remedy)
            warning = (
                f"The clocks' drift will look like the qubit's, unless the LO follows. {remedy}"
            )
            adrift = source == 0 and self._zurich.lo_hz is not None
            return Found(f"locked to its {_REFERENCES[source]} reference", {}, warning * adrift)

        return Step("reference", check, remedy)

    def channel(self) -> Step:
        def check() -> Found:
            self.backend.instrument.settings()
            text = f"channel {self._zurich.channel} can be set up without changing any other"
            return Found(text, {}, " ".join(self.backend.plan.warnings))

        remedy = "Change the setting or the key that the message names."
        return Step("channel", check, remedy, essential=True)

    def first_shots(self) -> Step:
        step = super().first_shots()

        def check() -> str | Found:
            found: str | Found = "the sequencer starts"
            with suppress(WrongFrequency):  # That is the next step's.
                found = step.check()
            if not self._zurich.hdawg:
                self._read_oscillator()
            return found

        return replace(step, check=check)

    def outcome_input(self) -> Step:
        remedy = (
            "Check zurich.trigger_input, and try again with that socket's cable off. If it still "
            "fails, send us the report."
        )

        def check() -> str:
            if self._zurich.readout == "qa":
                raise Skipped("with QA readout, the result logger has checked the outcomes")
            instrument, level = self.backend.instrument, f"{outcome_socket(self._zurich)}/level"
            try:
                for high, level_v in ((1, -_BEYOND_ANY_SIGNAL_V), (0, _BEYOND_ANY_SIGNAL_V)):
                    instrument.adjust(level, level_v)
                    outcome = self.play(self.controller, self._start(), _INPUT_SHOTS).outcome
                    if ((outcome ^ self._config.backend.invert_readout) != high).any():
                        found = f"with a trigger level of {level_v:g} V it does not read {high}"
                        raise Failed(found, remedy)
            finally:
                instrument.adjust(level, self._zurich.trigger_level_v)
            return "it reads 1 with the trigger level far down, and 0 with it far up"

        return Step("outcome input", check, remedy, "about a hundred probes, anywhere in loop.band")

    def _read_oscillator(self) -> float:
        path = f"sgchannels/{self._zurich.channel}/oscs/0/freq"
        self._oscillator_hz = float(self.backend.instrument.nodes.get(path))
        return self._oscillator_hz
