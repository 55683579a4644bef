"""The way to one Cluster: our own connection to its address, or the lab's `Cluster` object."""

import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from itertools import count
from typing import Any

from qblox_instruments import Cluster
from qcodes.utils import DelayedKeyboardInterrupt

from atm_drivers.qblox.config import Part, Place, QbloxSection
from atm_tracker.driver_api import BackendError, InputError

_NUMBERS = count(1)
_FATAL = ("FEEDBACK_NETWORK_CALIBRATION_FAILED", "PLL_UNLOCKED")


class Connection:
    """It offers nothing that acts on the whole cluster. A borrowed one is never closed."""

    def __init__(self, qblox: QbloxSection, cluster: Any = None) -> None:
        self.cluster, self.borrowed, self._address = cluster, cluster is not None, qblox.address
        if not (isinstance(cluster, Cluster) if self.borrowed else self._address):
            raise InputError(
                f"cluster: a {type(cluster).__name__} is no qblox_instruments.Cluster."
                if self.borrowed
                else "qblox.address: this is required. To try the config out, add --dry-run."
            )
        self._broken = not self.borrowed
        self.mend()

    def mend(self) -> None:
        """After a failed exchange, a late answer might be taken for the next one. So open anew."""
        if self._broken and not self.borrowed:
            self.close()
            with self.vendor_errors():
                # The prefix rules out the driver's search of the network.
                name = f"atm_tracker_cluster{next(_NUMBERS)}"
                self.cluster = Cluster(name, f"ip://{self._address}")
        self._broken = False

    def close(self) -> None:
        if self.cluster is not None and not self.borrowed:
            with suppress(Exception):
                self.cluster.close()
            self.cluster = None

    @contextmanager
    def vendor_errors(self) -> Iterator[None]:
        """Ctrl-C waits for the exchange to end, and the driver's errors become ours."""
        try:
            with DelayedKeyboardInterrupt():
                yield
        except (InputError, BackendError):
            raise
        except Exception as error:
            self._broken = True
            where = "the cluster" if self.borrowed else f"the cluster at {self._address}"
            raise BackendError(f"{where}: {type(error).__name__}: {error}") from error

    def module(self, slot: int) -> Any:
        if self.cluster is None:
            raise BackendError(f"the cluster at {self._address} is not connected")
        return self.cluster.modules[slot - 1]

    def sequencer(self, place: Place) -> Any:
        return self.module(place.slot).sequencers[place.sequencer]

    def upload(self, place: Place, sequence: dict[str, Any]) -> None:
        with redirect_stdout(sys.stderr):  # The driver prints the assembler's complaints.
            self.sequencer(place).sequence(sequence)

    def require(self, key: str, part: Part) -> None:
        """Raises `InputError` unless the slot has that module, and firmware that can do it."""
        module = self.module(part.slot)
        found = "nothing"
        if module.sequencers or module.present():
            found = f"a {module.module_type.name}{'-RF' * bool(module.is_rf_type)}"
        if found != f"a {part.module}":
            raise InputError(f"{key}.module: slot {part.slot} holds {found}, not a {part.module}.")
        major, minor = self.sequencer(part.place).isa_version()
        if major != 2:
            raise InputError(
                f"{key}: the firmware in slot {part.slot} has the instruction set {major}.{minor}. "
                "Feedback over LINQ needs the set 2, which came with Cluster firmware 2.0.0."
            )

    def troubles(self, ours: Collection[Place]) -> list[str]:
        """What would keep a block from running, though our own sequencers are in order."""
        status, slots = self.cluster.get_system_status(), {place.slot for place in ours}
        flags = [*status.flags, *(flag for slot in slots for flag in status.slot_flags[slot - 1])]
        found = [f"the cluster reports {flag.name}" for flag in flags if flag.name in _FATAL]
        strays = [
            str(place)
            for module in self.cluster.modules
            for index, sequencer in enumerate(module.sequencers)
            if (place := Place(module.slot_idx, index)) not in ours and sequencer.sync_en.get()
        ]
        if strays:
            found.append(
                f"sync_en is on in {', '.join(strays)}, which would stall our wait_sync. Once its "
                f"own program has ended, turn it off: cluster.{strays[0]}.sync_en(False)"
            )
        return found
