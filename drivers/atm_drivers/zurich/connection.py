"""The connection to LabOne's data server: our own, or the one that comes with an open device."""

import re
from contextlib import suppress
from typing import Any

import zhinst.core
from zhinst.toolkit import Session

from atm_drivers.zurich.keys import ZurichKeys
from atm_tracker.driver_api import BackendError, InputError

_VERSION = "/zi/about/version"
_OLDEST = (25, 4)  # that zhinst-toolkit accepts


class WrongVersion(BackendError):
    """zhinst-core, LabOne and the firmware do not match."""


class Connection:
    """`device` is an instrument that zhinst-toolkit or zhinst-qcodes has opened, or None.

    Nothing in the driver calls `sync()`. It waits for every instrument on the data server, and
    throws away what the connection's owner has subscribed to.
    """

    def __init__(self, zurich: ZurichKeys, device: Any = None) -> None:
        self._zurich, self._borrowed = zurich, device is not None
        self.serial, self._daq = _identify(zurich.serial, device)

    def open(self) -> Session:
        """A new session, which also mends a lost connection."""
        if self._borrowed:
            try:
                self._daq.getString(_VERSION)
            except RuntimeError:
                self._daq.connect()
            return Session.from_existing_connection(self._daq)
        self.close()
        # The versions are compared below, where the server's is known and the remedy can be given.
        session = Session(self._zurich.host, self._zurich.port, allow_version_mismatch=True)
        self._daq = session.daq_server
        if mismatch := version_mismatch(labone_version(session)):
            self.close()
            raise WrongVersion(mismatch)
        return session

    def close(self) -> None:
        """Leave the data server, but not the instrument: others may be using it."""
        if self._daq is not None and not self._borrowed:
            daq, self._daq = self._daq, None
            with suppress(RuntimeError):
                daq.disconnect()


def labone_version(session: Session) -> str:
    return str(session.daq_server.getString(_VERSION))


def version_mismatch(labone: str) -> str:
    """What to do about a data server of this version. Empty if zhinst-core matches it."""
    core = zhinst.core.__version__
    theirs, ours = (tuple(map(int, re.findall(r"\d+", text)[:2])) for text in (labone, core))
    if theirs == ours:
        return ""
    found = f"The data server has LabOne {labone}, and the installed zhinst-core is {core}."
    if theirs < _OLDEST:
        return f"{found} The tracker needs LabOne 25.04 or later, so update LabOne."
    release = ".".join(map(str, theirs))
    return f'{found} They have to match. Run: python -m pip install "zhinst-core=={release}.*"'


def _identify(serial: str | None, device: Any) -> tuple[str, Any]:
    """The instrument's serial number, and the connection that comes with `device`."""
    if device is None:
        if serial is None:
            raise InputError(
                'zurich.serial: a real run needs it, as in serial = "dev12345". '
                "With no instrument, use --dry-run."
            )
        return serial, None
    try:
        found, daq = device.serial.lower(), device.session.daq_server
    except AttributeError:
        raise InputError(
            f"device: {type(device).__name__} must be an instrument that zhinst-toolkit or "
            "zhinst-qcodes has opened."
        ) from None
    if serial not in (None, found):
        raise InputError(f"zurich.serial: it says {serial}, but the device given is {found}.")
    return found, daq
