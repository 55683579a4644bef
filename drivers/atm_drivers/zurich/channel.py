"""Setting our channel up on an instrument that others use too."""

import warnings

from zhinst.toolkit.exceptions import ToolkitError

from atm_drivers.zurich.connection import labone_version, version_mismatch
from atm_drivers.zurich.keys import CHANNELS
from atm_drivers.zurich.nodes import Nodes
from atm_drivers.zurich.plan import ZurichLayout
from atm_drivers.zurich.settings import (
    LOWEST_RF_HZ,
    QA,
    Settings,
    awg_path,
    channel_settings,
    leftovers,
    output_processing,
    output_switches,
    shared_settings,
)
from atm_tracker.driver_api import BackendError, InputError, hz


class WrongInstrument(InputError):
    """It is not the model that the config names, or lacks its channel."""


class Channel:
    def __init__(self, nodes: Nodes, plan: ZurichLayout) -> None:
        self._nodes, self._plan, self._zurich = nodes, plan, plan.zurich
        self._processing: Settings | None = None  # as we found it
        if (found := nodes.device.device_type) != self._zurich.device:
            raise WrongInstrument(
                f"zurich.device: it says {self._zurich.device}, but {nodes.serial} is {found}."
            )
        self.options: str = nodes.device.device_options
        self._count = CHANNELS[found]
        if found == "SHFQC":
            self._count = next((n for n in (6, 4) if f"QC{n}CH" in self.options.split()), 2)
        if self._zurich.channel >= self._count:
            raise WrongInstrument(
                f"zurich.channel: {self._zurich.channel} must be below {self._count}, the "
                f"number of channels that the options of {nodes.serial} enable."
            )

    def version_problems(self) -> list[str]:
        """Between zhinst-core, LabOne and the firmware."""
        if mismatch := version_mismatch(labone_version(self._nodes.session)):
            return [mismatch]
        try:
            with warnings.catch_warnings(action="ignore"):  # of another patch level, which is fine
                self._nodes.device.check_compatibility()
        except (ToolkitError, ConnectionError) as problem:
            return [f"{self._nodes.serial}: {problem}"]
        return []

    def settings(self) -> Settings:
        """What to set, or `BackendError` if that would take a change that is not ours to make."""
        shared, serial = shared_settings(self._plan), self._nodes.serial
        for path, found in self._differing(shared).items():
            reason = "your readout" if path.startswith(QA) else "every channel"
            raise BackendError(
                f"/{serial}/{path} is {found:g}, and the tracker needs {shared[path]:g}. "
                f"That affects {reason}, so set it yourself"
                + (", or change zurich.sample_clock." if "clock" in path else ".")
            )
        own = channel_settings(self._plan, self.options)
        return self._output_processing() | self._synthesizer() | own

    def clear_leftovers(self) -> list[str]:
        """Switch off the modes that another program may have left on, and return their nodes."""
        paths = list(filter(self._nodes.has, leftovers(self._zurich)))
        for path in self._differing(dict.fromkeys(paths, 0)):
            self._nodes.set(path, 0)
        return paths

    def apply(self, settings: Settings) -> None:
        """Set these, wait until the outputs have settled, and see that they took the values."""
        self._nodes.send(settings)
        self.flush()
        for switch in output_switches(self._zurich):
            self._nodes.wait_for(switch.removesuffix("/on").removesuffix("/output") + "/busy", 0)
        for path, found in self._differing(settings).items():
            raise BackendError(
                f"/{self._nodes.serial}/{path} was set to {settings[path]:.12g}, "
                f"but is {found:.12g}."
            )

    def flush(self) -> None:
        """Return once the instrument has all that was sent. It takes its commands in order."""
        self._nodes.set(f"{awg_path(self._zurich)}/single", 1)

    def _differing(self, settings: Settings) -> Settings:
        """The tolerance is for the steps of a gain or a trigger level."""
        found = self._nodes.read(settings)
        return {path: found[path] for path in settings if abs(found[path] - settings[path]) > 0.05}

    def _output_processing(self) -> Settings:
        """It stays as it was at the start. To switch it either way would change the drive."""
        if self._processing is None:
            found = self._nodes.read(filter(self._nodes.has, output_processing(self._zurich)))
            for path in (path for path, on in found.items() if on):
                if not self._zurich.keep_output_processing:
                    raise BackendError(
                        f"/{self._nodes.serial}/{path} is on, which alters the drive. LabOne Q may "
                        "have left it so. Switch it off, or set zurich.keep_output_processing = "
                        "true if you calibrated with it."
                    )
            self._processing = found
        return self._processing

    def _synthesizer(self) -> Settings:
        """The centre frequency, unless that would move a neighbour that is playing."""
        center_hz, own = self._plan.center_hz, self._zurich.channel
        if center_hz < LOWEST_RF_HZ:
            return {}
        leaves = ("synthesizer", "output/on", "output/rflfpath")
        found = self._nodes.read(
            f"sgchannels/{n}/{leaf}" for n in range(self._count) for leaf in leaves
        )
        index = found[f"sgchannels/{own}/synthesizer"]
        wanted: Settings = {f"synthesizers/{index}/centerfreq": center_hz}
        for present_hz in self._differing(wanted).values():
            for n in set(range(self._count)) - {own}:
                if [found[f"sgchannels/{n}/{leaf}"] for leaf in leaves] == [index, 1, 1]:
                    raise BackendError(
                        f"zurich.center: the tracker needs {hz(center_hz)}, but channel {n} is on "
                        f"and shares its synthesizer, at {hz(present_hz)}. Set zurich.center to "
                        "that, use another channel, or switch that one off."
                    )
        return wanted
