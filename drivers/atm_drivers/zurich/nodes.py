"""Reading and writing one instrument's nodes, through zhinst-toolkit."""

import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from zhinst.toolkit import Session

from atm_tracker.driver_api import BackendError

_SETTLE_TIMEOUT_S = 10.0
_PROMPT_TRIES, _RETRY_S = 4, 0.005


class Nodes:
    """Every read asks the instrument itself. The data server's copy may be out of date."""

    def __init__(self, session: Session, serial: str) -> None:
        self.session, self.serial = session, serial
        try:
            self.device = session.connect_device(serial)
        except KeyError:
            raise BackendError(f"zurich.serial: the data server does not see {serial}.") from None

    def has(self, path: str) -> bool:
        """Some nodes come only with an option, or with a later model."""
        return bool(self.device[path].is_valid())

    def read(self, paths: Iterable[str]) -> dict[str, Any]:
        """These nodes, in this order, in one round trip. They are not read at one instant."""
        full = {path: f"/{self.serial}/{path}" for path in paths}
        if not full:  # The data server would refuse an empty path.
            return {}
        reply = self.session.daq_server.get(",".join(full.values()), flat=True, settingsonly=False)
        entries = {path: reply.get(name) for path, name in full.items()}
        for path in (path for path, entry in entries.items() if entry is None):
            if not path.endswith(("/wave", "/data", "/program")):  # An empty vector is left out.
                raise BackendError(f"{self.serial} gave no value for {path}")
        return {path: _value(entry) for path, entry in entries.items()}

    def get(self, path: str) -> Any:
        return self.read([path])[path]

    def send(self, settings: Mapping[str, float]) -> None:
        """Returns before the instrument has them. It has them once a later `set` returns."""
        with self.device.set_transaction():
            for path, value in settings.items():
                self.device[path](value)

    def set(self, path: str, value: int) -> int:
        """Returns the value that the instrument acknowledges."""
        return int(self.device[path](value, deep=True))

    def wait_for(self, path: str, value: int) -> None:
        for _ in tries(_SETTLE_TIMEOUT_S):
            if (found := self.get(path)) == value:
                return
        raise BackendError(f"/{self.serial}/{path} stays at {found}, and not {value}.")


def tries(timeout_s: float) -> Iterator[None]:
    """A few at once, however slow the host is, and then more until the time is up."""
    yield from [None] * _PROMPT_TRIES
    deadline_s = time.monotonic() + timeout_s
    while time.monotonic() < deadline_s:
        time.sleep(_RETRY_S)
        yield


def _value(entry: Any) -> Any:
    if isinstance(entry, dict):
        return entry["value"][0]
    return entry[0]["vector"] if entry else []
