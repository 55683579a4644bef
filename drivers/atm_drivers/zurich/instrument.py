"""One channel of one instrument, through zhinst-toolkit."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from zhinst.toolkit import CommandTable, Session, Waveforms

from atm_drivers.zurich import mailbox
from atm_drivers.zurich.config import CHANNELS
from atm_drivers.zurich.plan import Plan
from atm_drivers.zurich.program import Program
from atm_drivers.zurich.settings import (
    LOWEST_RF_HZ,
    QA,
    Settings,
    awg_path,
    channel_settings,
    output_switches,
    shared_settings,
)
from atm_tracker.base.arrays import Ints
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.units import hz

_SETTLE_TIMEOUT_S = 10.0
_LOGGER = f"{QA}/readout/result"


class Instrument:
    """Every read here asks the instrument itself. The data server's copy may be out of date."""

    def __init__(self, session: Session, serial: str, plan: Plan) -> None:
        self._plan, self._zurich, self._serial = plan, plan.zurich, serial
        try:
            self._daq, self._device = session.daq_server, session.connect_device(serial)
        except KeyError:
            raise BackendError(f"zurich.serial: the data server does not see {serial}.") from None
        self._awg, self._qa = awg_path(plan.zurich), plan.zurich.readout == "qa"
        self._registers = [f"{self._awg}/userregs/{n}" for n in range(mailbox.SIZE)]
        self._sequencers = [self._awg, f"{QA}/generator"][: 1 + self._qa]
        self._uploaded: dict[str, Any] = {}
        self.program: Program | None = None
        """What was last uploaded in full."""
        if (found := self._device.device_type) != self._zurich.device:
            raise InputError(
                f"zurich.device: it says {self._zurich.device}, but {serial} is {found}."
            )
        self.options: str = self._device.device_options
        self._channels = CHANNELS[found]
        if found == "SHFQC":
            self._channels = next((n for n in (6, 4) if f"QC{n}CH" in self.options.split()), 2)
        if self._zurich.channel >= self._channels:
            raise InputError(
                f"zurich.channel: {self._zurich.channel} must be below {self._channels}, the "
                f"number of channels that the options of {serial} enable."
            )

    def switches(self) -> Settings:
        """Whether each of our outputs is on."""
        return self.read(output_switches(self._zurich))

    def settings(self) -> Settings:
        """What to set, or `BackendError` if that would take a change to other channels."""
        shared = shared_settings(self._plan)
        for path, found in self._differing(shared).items():
            raise BackendError(
                f"/{self._serial}/{path} is {found:g}, and the tracker needs {shared[path]:g}. "
                "That affects every channel, so set it yourself"
                + (", or change zurich.sample_clock." if "clock" in path else ".")
            )
        return self._synthesizer() | channel_settings(self._plan, self.options.split())

    def upload(self, program: Program, settings: Settings) -> None:
        """Set our channel up, see that it took the values, and upload."""
        self.program = None
        self.stop()
        self.write(settings)
        self._daq.sync()
        for switch in output_switches(self._zurich):
            self._wait_for(switch.removesuffix("/on").removesuffix("/output") + "/busy", 0)
        for path, found in self._differing(settings).items():
            raise BackendError(
                f"/{self._serial}/{path} was set to {settings[path]:.12g}, but is {found:.12g}."
            )
        self._load(self._awg, program.drive.elf)
        self._load_waves(program)
        if program.readout:
            self._load(f"{QA}/generator", program.readout.elf)
        watched = [
            f"{core}/{n}" for core in self._sequencers for n in ("sequencer/program", "ready")
        ]
        watched += [f"{self._awg}/elf/checksum", f"{self._awg}/commandtable/data"]
        self._uploaded = self.read([*watched, *shared_settings(self._plan), *settings])
        self.program = program

    def changes(self) -> list[str]:
        """The nodes that are no longer as `upload` left them."""
        now = self.read(self._uploaded)
        return [
            path for path, then in self._uploaded.items() if not np.array_equal(now[path], then)
        ]

    def prepare(self, registers: Sequence[int], shots: int) -> None:
        """Send a job."""
        job: Settings = dict(zip(self._registers, registers, strict=True))
        self.write(job | ({f"{_LOGGER}/enable": 0, f"{_LOGGER}/length": shots} if self._qa else {}))
        if self._qa:
            self._device[f"{_LOGGER}/enable"](1, deep=True)
            self._device[f"{QA}/generator/enable"](1, deep=True)

    def start(self) -> None:
        self._device[f"{self._awg}/enable"](1, deep=True)

    def finished(self, receipt: int) -> bool:
        """Whether the sequencer has written this receipt and stopped."""
        paths = (self._registers[mailbox.JOB], f"{self._awg}/enable")
        return list(self.read(paths).values()) == [receipt, 0]

    def results(self) -> tuple[list[int], Ints | None]:
        """The user registers, and the QA channel's own outcomes: none if it missed any."""
        logger = [f"{_LOGGER}/{n}" for n in ("enable", "errors", "data/0/wave")] * self._qa
        values = list(self.read([*self._registers, *logger]).values())
        registers = [int(value) for value in values[: mailbox.SIZE]]
        if not self._qa:
            return registers, None
        waiting, errors, logged = values[mailbox.SIZE :]
        return registers, np.real([] if waiting or errors else logged).astype(np.int64)

    def stop(self) -> None:
        for core in self._sequencers:
            self._device[f"{core}/enable"](0, deep=True)

    def release(self, switches: Settings) -> None:
        """Stop, and put our outputs' switches back."""
        self.stop()
        self.write(switches)
        self._daq.sync()

    def read(self, paths: Iterable[str]) -> dict[str, Any]:
        """These nodes, in this order, in one round trip."""
        full = {path: f"/{self._serial}/{path}" for path in paths}
        if not full:  # The data server would refuse an empty path.
            return {}
        reply = self._daq.get(",".join(full.values()), flat=True, settingsonly=False)
        entries = {path: reply.get(name) for path, name in full.items()}
        for path in (path for path, entry in entries.items() if entry is None):
            if not path.endswith(("/wave", "/data", "/program")):  # An empty vector is left out.
                raise BackendError(f"{self._serial} gave no value for {path}")
        return {path: _value(entry) for path, entry in entries.items()}

    def write(self, settings: Mapping[str, float]) -> None:
        with self._device.set_transaction():
            for path, value in settings.items():
                self._device[path](value)

    def _differing(self, settings: Settings) -> Settings:
        """The tolerance is for the steps of a gain or a trigger level."""
        found = self.read(settings)
        return {path: found[path] for path in settings if abs(found[path] - settings[path]) > 0.05}

    def _synthesizer(self) -> Settings:
        """The centre frequency, unless that would move a neighbour that is playing."""
        center_hz, own = self._plan.center_hz, self._zurich.channel
        if center_hz < LOWEST_RF_HZ:
            return {}
        leaves = ("synthesizer", "output/on", "output/rflfpath")
        found = self.read(
            f"sgchannels/{n}/{leaf}" for n in range(self._channels) for leaf in leaves
        )
        index = found[f"sgchannels/{own}/synthesizer"]
        wanted: Settings = {f"synthesizers/{index}/centerfreq": center_hz}
        for present_hz in self._differing(wanted).values():
            for n in set(range(self._channels)) - {own}:
                if [found[f"sgchannels/{n}/{leaf}"] for leaf in leaves] == [index, 1, 1]:
                    raise BackendError(
                        f"zurich.center: the tracker needs {hz(center_hz)}, but channel {n} is on "
                        f"and shares its synthesizer, at {hz(present_hz)}. Set zurich.center to "
                        "that, use another channel, or switch that one off."
                    )
        return wanted

    def _load(self, core: str, elf: bytes) -> None:
        """The very bytes that were checked. The reset keeps an old "ready" from counting."""
        self._device[f"{core}/reset"](1, deep=True)
        self._wait_for(f"{core}/ready", 0)
        self._device[f"{core}/elf/data"](elf)
        self._wait_for(f"{core}/ready", 1)

    def _load_waves(self, program: Program) -> None:
        device, channel = self._device, self._zurich.channel
        awg = device.awgs[channel] if self._zurich.hdawg else device.sgchannels[channel].awg
        waveforms = Waveforms()
        for index, samples in enumerate(program.waves):
            waveforms[index] = samples
        awg.write_to_waveform_memory(waveforms)
        # The table has to carry the version of the firmware's own schema.
        header = CommandTable(awg.commandtable.load_validation_schema()).header.as_dict()
        awg.commandtable.upload_to_device(program.table | {"header": header}, check_upload=False)
        self._daq.sync()
        self._wait_for(f"{self._awg}/commandtable/status", 1)

    def _wait_for(self, path: str, value: int) -> None:
        deadline_s = time.monotonic() + _SETTLE_TIMEOUT_S
        while (found := self.read([path])[path]) != value:
            if time.monotonic() > deadline_s:
                raise BackendError(f"/{self._serial}/{path} stays at {found}, and not {value}.")
            time.sleep(0.005)


def _value(entry: Any) -> Any:
    if isinstance(entry, dict):
        return entry["value"][0]
    return entry[0]["vector"] if entry else []
