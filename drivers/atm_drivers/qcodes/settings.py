"""Borrow an SCPI instrument's settings, and give them back."""

import math
import re
import time
from collections.abc import Callable, Iterable, Mapping

from qcodes.instrument import VisaInstrument

from atm_tracker.driver_api import BackendError

PATIENCE_S = 10.0
"""How long an instrument may take to show a setting, once it has said that it is done."""
_POLL_S = 0.02
_VALUE = re.compile(r'[\w.+-]+|"[^"]*"', re.ASCII)
_ERROR = re.compile(r"([+-]?\d+),.*", re.S)


class Refusal(BackendError):
    """The instrument was understood and said no, so another try would not help."""


class Settings:
    """The values that we need under some SCPI headers, and those that the user had there.

    It goes past the driver's parameters, whose caches so keep the values that come back.
    """

    def __init__(self, instrument: VisaInstrument) -> None:
        self._instrument = instrument
        self.saved: dict[str, str] = {}

    def save(self, headers: Iterable[str]) -> None:
        """Note the present values, unless earlier ones still wait to be restored."""
        self.saved = self.saved or read(self._instrument, headers)

    def apply(self, wanted: Mapping[str, str | float]) -> None:
        """Set those values that differ, in order."""
        for header in differing(self._instrument, wanted):
            change(self._instrument, f"{header} {wanted[header]}", header, wanted[header])

    def restore(self) -> None:
        """Put the saved values back, last first."""
        try:
            self.apply(dict(reversed(self.saved.items())))
        except Refusal:
            self.saved = {}
            raise
        self.saved = {}


def read(instrument: VisaInstrument, headers: Iterable[str]) -> dict[str, str]:
    if not (headers := list(headers)):
        return {}
    query = ";".join(f":{header}?" for header in headers)
    values = (reply := instrument.ask(query).strip()).split(";")
    if len(values) != len(headers) or not all(map(_VALUE.fullmatch, values)):
        raise unexpected(instrument, query, reply)
    return dict(zip(headers, values, strict=True))


def differing(instrument: VisaInstrument, wanted: Mapping[str, str | float]) -> dict[str, str]:
    """The present values that are not the wanted ones."""
    found = read(instrument, wanted)
    return {header: value for header, value in found.items() if not _same(wanted[header], value)}


def change(instrument: VisaInstrument, command: str, header: str, wanted: str | float) -> None:
    """Send one command, and wait until `header` reads `wanted`.

    A command such as the clock's overlaps with later ones. *OPC? covers only the first of several,
    and on some AWGs the query comes back empty for a second after that.
    """
    expect(instrument, f"*CLS;:{command};*OPC?", "1")
    deadline_s = time.monotonic() + PATIENCE_S
    while not _same(wanted, found := instrument.ask(f":{header}?").strip()):
        if (why := queued_error(instrument)) or time.monotonic() > deadline_s:
            raise Refusal(
                f"{instrument.name}: {header} is {found} after we set it to {wanted}. "
                f"Its error queue says: {why or 'No error'}"
            )
        time.sleep(_POLL_S)


def queued_error(instrument: VisaInstrument) -> str:
    """The oldest entry of the error queue, if it has one."""
    if not (error := _ERROR.fullmatch(reply := instrument.ask("SYSTem:ERRor?").strip())):
        raise unexpected(instrument, "SYSTem:ERRor?", reply)
    return reply if int(error[1]) else ""


def each_despite_refusals(*actions: Callable[[], None]) -> None:
    """One setting that cannot be given back must not keep the others from it."""
    refusals = []
    for action in actions:
        try:
            action()
        except Refusal as refusal:
            refusals.append(str(refusal))
    if refusals:
        raise Refusal(". ".join(refusals))


def expect(instrument: VisaInstrument, query: str, answer: str) -> None:
    if (reply := instrument.ask(query)).strip().lstrip("+") != answer:
        raise unexpected(instrument, query, reply)


def unexpected(instrument: VisaInstrument, query: str, reply: str) -> BackendError:
    return BackendError(f"{instrument.name} answered {reply[:80]!r} to {query}")


def _same(wanted: str | float, found: str) -> bool:
    try:
        # A value that the instrument gave us has to come back exactly. Ours it may round.
        return math.isclose(
            float(found), float(wanted), rel_tol=1e-9 if isinstance(wanted, str) else 1e-4
        )
    except ValueError:
        return found.lower() == str(wanted).lower()
