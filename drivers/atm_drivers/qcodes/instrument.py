"""The tracker as a QCoDeS instrument."""

import re
import threading
import time
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from qcodes.instrument import ChannelTuple, Instrument
from qcodes.parameters import ParameterBase

from atm_drivers.qcodes.channel import OneQubit, QubitChannel, check_times, is_good
from atm_tracker import Client, Forecast, Status, Tracker, TrackerGroup
from atm_tracker.driver_api import Backend, ConfigSource, InputError, load_config
from atm_tracker.loop.group import open_trackers


class TrackerInstrument(OneQubit, Instrument):
    """A tracker of its own from `config`, or the service whose control address is `address`.

    Its own tracker plays only inside `retrack`; `out`, `seed`, `backend` and `dry_run` are those of
    `Tracker`. `keys` and `timeout_s` are those of `Client`. Getting a parameter, or a snapshot,
    never plays a shot.

    With several qubits, each has a channel with the parameters and methods: `tracker.Q1`, or
    `tracker.qubits["Q1"]` for any name. `retrack`, `push` and `forecast` are then for all, and
    return dicts.
    """

    def __init__(
        self,
        name: str,
        config: ConfigSource = None,
        *,
        address: str | None = None,
        keys: str | Path | None = None,
        timeout_s: float = 5.0,
        out: str | Path | None = None,
        seed: int | None = None,
        backend: Backend | None = None,
        dry_run: bool = False,
        **kwargs: Any,
    ) -> None:
        own = dry_run or any(value is not None for value in (config, out, seed, backend))
        if own if address else config is None or keys is not None:
            raise InputError(
                "Give either a config, with out, seed, backend and dry_run as needed, "
                "or the address of a service, with its keys."
            )
        super().__init__(name, **kwargs)
        self._busy = threading.Lock()
        self._own: Tracker | TrackerGroup | None = None
        self.qubits: dict[str, QubitChannel] = {}
        trackers: Mapping[str, Tracker | Client]
        if address:
            client = Client(address, keys=keys, timeout_s=timeout_s)
            names = list(client.statuses())
            several = len(names) > 1
            trackers = {name: client.of(name) if several else client for name in names}
        else:
            options: dict[str, Any] = {"out": out, "seed": seed, "dry_run": dry_run}
            self._own, trackers = open_trackers(load_config(config), backend, **options)
            self._own.hold()
            several = len(trackers) > 1
        for qubit, tracker in trackers.items():
            if several:
                self._add_channel(qubit, tracker)
            else:
                self._follow(tracker)
        if several:
            channels = list(self.qubits.values())
            self.add_submodule(
                "channels",
                ChannelTuple(self, "channels", QubitChannel, channels, snapshotable=False),
            )

    def get_idn(self) -> dict[str, str | None]:
        model, firmware = "service" if self._own is None else "local", version("atm-tracker")
        return {"vendor": "atm-tracker", "model": model, "serial": None, "firmware": firmware}

    def forecast(self) -> Forecast | Any:
        """Where the qubit will be, and how surely. It plays no shot."""
        return {name: each.forecast() for name, each in self.qubits.items()} or super().forecast()

    def push_to(
        self, parameter: ParameterBase, offset_hz: float = 0.0, *, duration_s: float | None = None
    ) -> None:
        """From now on, `retrack` and `push` set `parameter` to the frequency plus `offset_hz`.

        With `duration_s`, that frequency is the forecast's best constant for so long.
        """
        self._refuse_for_several("push_to")
        super().push_to(parameter, offset_hz, duration_s=duration_s)

    def push(self, *, duration_s: float | None = None) -> float | Any:
        """Set those parameters now, and return the frequency. It refuses without a lock."""
        pushed = {name: each.push(duration_s=duration_s) for name, each in self.qubits.items()}
        return pushed or super().push(duration_s=duration_s)

    def retrack(
        self,
        shots: int = 50,
        *,
        max_shots: int = 5000,
        duration_s: float | None = None,
        wait_s: float = 0.0,
    ) -> float | Any:
        """Track for `shots` shots, hold, push the frequency, and return it.

        If those do not show a lock, it goes on until they do. It raises `BackendError` once it
        has played `max_shots` and `wait_s` have passed. Either way the instruments are free
        afterwards. With `duration_s`, the frequency is the forecast's best constant for so long.
        """
        if not self.qubits:
            return super().retrack(shots, max_shots=max_shots, duration_s=duration_s, wait_s=wait_s)
        check_times(duration_s, wait_s)
        until_s = time.monotonic() + wait_s

        def turn() -> tuple[dict[str, Status], bool]:
            """And whether it took so long that the first qubits' frequencies are stale."""
            ends = {
                name: each._until_good(shots, max_shots, 0) for name, each in self.qubits.items()
            }
            lost = [name for name, status in ends.items() if not is_good(status)]
            for name in lost if time.monotonic() < until_s else ():
                ends[name] = self.qubits[name]._until_good(shots, 0, until_s - time.monotonic())
            return ends, bool(lost) and all(map(is_good, ends.values()))

        # All are held before any is pushed: a target may be a source that they share.
        with self._alone():
            if self._own is None:
                for channel in self.qubits.values():
                    channel._tracker.hold()
            ends, stale = turn()
            while stale:
                ends, stale = turn()
        return {name: self.qubits[name]._push(end, duration_s) for name, end in ends.items()}

    def resume(self) -> None:
        """Let the service track on its own again. `retrack` leaves it held."""
        for channel in self.qubits.values():
            channel.resume()
        if not self.qubits:
            super().resume()

    def close(self) -> None:
        """Close its own tracker. A service is left as it is."""
        try:
            if (own := vars(self).get("_own")) is not None:
                own.close()
        finally:
            super().close()

    def _own_tracker(self, method: str) -> Tracker:
        self._refuse_for_several(method)
        return super()._own_tracker(method)

    def _refuse_for_several(self, method: str) -> None:
        for channel in self.qubits.values():
            raise InputError(
                f"{method}: {self.name} has the qubits {', '.join(self.qubits)}. "
                f"Name one, as in {self.name}.{channel.short_name}.{method}(...)."
            )

    def _add_channel(self, qubit: str, tracker: Tracker | Client) -> None:
        """QCoDeS takes identifiers only, and the instrument has names of its own."""
        name = re.sub(r"\W", "_", qubit, flags=re.ASCII)
        name = name if name[0].isalpha() else f"q{name}"
        while hasattr(self, name) or name == "channels":
            name += "_"
        self.qubits[qubit] = QubitChannel(self, name, tracker)
        self.add_submodule(name, self.qubits[qubit])
