"""The self-test's steps for QCoDeS instruments."""

from contextlib import closing
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from atm_drivers.qcodes.backend import QcodesBackend
from atm_drivers.qcodes.carrier import leakage_warning
from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.rack import Rack
from atm_drivers.qcodes.sensors import Multimeter
from atm_drivers.qcodes.station import is_placeholder, read_station
from atm_drivers.qcodes.tektronix import Tektronix
from atm_tracker.driver_api import (
    BackendError,
    CommonSteps,
    Config,
    Failed,
    Found,
    Options,
    Skipped,
    Step,
    Steps,
    hz,
    seconds,
)

_OLDEST = {"qcodes": (0, 58), "pyvisa-py": (0, 8)}
_TTL_V = 2.0
_AS_TOLD = "Do as the message says, and run the self-test again."


def steps(config: Config, options: Options) -> Steps:
    with closing(common := CommonSteps(config, options)):
        own = _Checks(config, common)
        yield Step("versions", _versions, "Install atm-tracker again, with its [qcodes] extra.")
        yield Step("station", own.station, "Mend the Station YAML.", essential=True)
        yield common.connect()
        yield Step("identify", own.identify, "Check that connection.", essential=True)
        yield Step("outputs", own.outputs, _AS_TOLD, essential=True)
        yield Step("markers", own.markers, "Raise the marker's high level in the Station.")
        yield Step("source", own.source, "Switch IQ on first, then the output.", essential=True)
        yield Step("leakage", own.leakage, _AS_TOLD)
        yield Step("meter", own.meter, "Match [readout] to the meter's aperture.", essential=True)
        sweep = "the bare source at both ends of its range for loop.band, with the AWG stopped"
        yield Step("band", own.band, "Change loop.band, or the source.", sweep, essential=True)
        yield replace(common.load(), plays="no probe yet, but the AWG's I and Q outputs go on")
        remedy = "Check the cable from marker 1 of the I channel to the readout's trigger input."
        yield Step("trigger", own.trigger, remedy, "one shot at loop.carrier", essential=True)
        yield common.replay()
        yield common.timing()
        yield Step("switching", own.switching, "Send us the report.")
        yield Step("give back", own.give_back, "Set the instruments up again by hand.")


def _versions() -> str:
    for package, oldest in _OLDEST.items():
        if tuple(int(part) for part in version(package).split(".")[:2]) < oldest:
            wanted = f"{package}>={oldest[0]}.{oldest[1]}"
            raise Failed(f"{package} is {version(package)}", f'pip install "{wanted}"')
    return ", ".join(f"{package} {version(package)}" for package in (*_OLDEST, "pyvisa"))


class _Checks:
    def __init__(self, config: Config, common: CommonSteps) -> None:
        self._config, self._common = config, common
        self._section = config.section(QcodesSection)

    @property
    def _backend(self) -> QcodesBackend:
        assert isinstance(self._common.backend, QcodesBackend)
        return self._common.backend

    @property
    def _rack(self) -> Rack:
        return self._backend.rack

    def _tektronix(self) -> Tektronix[Any]:
        if not isinstance(awg := self._rack.awg, Tektronix):
            raise Skipped("the AWG is your own")
        return awg

    def station(self) -> Found:
        entries = read_station(self._section)
        names = [name for name, entry in entries.items() if is_placeholder(entry)]
        warning = f"Put in the real address of {', '.join(names)}." if names else ""
        return Found(f"it has {', '.join(entries)}" if entries else "there is none", {}, warning)

    def identify(self) -> Found:
        self._common.expected = self._backend.warnings
        names, figures = [], {}
        with self._rack.on_loan():
            for instrument in (link.instrument for link in self._rack.links):
                identity = instrument.IDN.cache.get()
                names.append(f"{identity['model']} (firmware {identity['firmware']})")
                figures[instrument.name] = f"{names[-1]}, {instrument.visa_handle.visalib}"
            for part in (self._rack.awg, self._rack.sensor):
                if isinstance(part, Tektronix | Multimeter):
                    options = part.instrument.ask("*OPT?").strip()
                    figures[f"{part.instrument.name} options"] = options
        # The leakage and the source's settling have steps of their own.
        later = (leakage_warning(self._config, self._backend.grid), self._rack.carrier.warning)
        warning = "\n".join(each for each in self._backend.warnings if each not in later)
        return Found(", ".join(names) or "no part is a VISA instrument", figures, warning)

    def outputs(self) -> Found:
        warning = self._tektronix().check()
        return Found("no other channel's waveform would be mistimed", warning=warning)

    def markers(self) -> Found:
        levels_v = self._tektronix().marker_levels_v()
        text = ", ".join(f"marker {n} goes to {volts:g} V" for n, volts in levels_v.items())
        # An open input sees twice the level that the AWG gives for 50 ohms.
        if isinstance(self._rack.sensor, Multimeter) and 2 * levels_v[1] < _TTL_V:
            raise BackendError(f"{text}, too low for the multimeter's TTL input")
        warning = "That is under 2 V, so it reaches a TTL level only with no 50 ohm termination."
        figures = {f"marker_{n}_v": volts for n, volts in levels_v.items()}
        return Found(text, figures, warning if min(levels_v.values()) < _TTL_V else "")

    def source(self) -> Found:
        if self._rack.carrier.check():
            return Found("IQ and the output are on")
        return Found(
            "we cannot read this source's switches",
            warning="Check that its output and IQ modulation are on. With IQ off, it never pauses.",
        )

    def leakage(self) -> Found:
        text = f"the source stays {hz(abs(self._section.intermediate_hz))} from the carrier"
        return Found(text, warning=leakage_warning(self._config, self._backend.grid))

    def meter(self) -> str:
        if not isinstance(self._rack.sensor, Multimeter):
            raise Skipped("the readout is your own")
        with self._rack.on_loan():
            self._rack.sensor.start()
        return "it takes the trigger and sample settings"

    def band(self) -> Found:
        carrier = self._rack.carrier
        if not carrier.reads_back:
            raise Skipped("the frequency is not read back, so check both ends by hand")
        with self._rack.on_loan():
            if isinstance(self._rack.awg, Tektronix):
                self._rack.awg_taken = True
                self._rack.awg.halt()
            carrier.borrow()
            began_s = self._backend.now_s()
            carrier.try_band()
            step_s = (self._backend.now_s() - began_s) / 2
        ends = " and ".join(hz(end_hz, 12) for end_hz in carrier.ends_hz)
        unsure = "It does not answer *OPC?, so qcodes.settle must cover its whole switching time."
        return Found(
            f"the source gives {ends}, and takes {seconds(step_s, 2)} for a step",
            {"source_step_s": step_s, "settle_s": carrier.settle_s},
            carrier.warning or ("" if carrier.scpi else unsure),
        )

    def trigger(self) -> str:
        self._common.shots(1)
        return "a probe is followed by a reading"

    def switching(self) -> Found:
        """Mirrored probes change the waveform on every shot, which some AWGs do slowly."""
        times_s = []
        for index in (0, 1) * 3:
            began_s = self._backend.now_s()
            self._rack.awg.select(index)
            times_s.append(self._backend.now_s() - began_s)
        time_s, loop = sorted(times_s)[len(times_s) // 2], self._config.loop
        slow = time_s * loop.shot_rate_hz > 1 and loop.probes == "mirrored"
        advice = 'That is longer than a shot. loop.probes = "paired" halves it, "single" avoids it.'
        text = f"the AWG changes its waveform in {seconds(time_s, 2)}"
        return Found(text, {"switching_s": time_s}, advice if slow else "")

    def give_back(self) -> str:
        self._backend.pause()
        return "the instruments are as you had them"
