"""Borrow an SCPI instrument's settings, and give them back."""

import math
import re
from collections.abc import Iterable, Mapping

from qcodes.instrument import VisaInstrument

from atm_tracker.base.errors import BackendError

_VALUE = re.compile(r'[\w.+-]+|"[^"]*"', re.ASCII)


class Settings:
    """The values that we need under some SCPI headers, and those that the user had there.

    It goes past the driver's parameters, whose caches so keep the values that come back.
    """

    def __init__(self, instrument: VisaInstrument) -> None:
        self._instrument = instrument
        self._saved: dict[str, str] = {}

    def save(self, headers: Iterable[str]) -> None:
        """Note the present values, unless earlier ones still wait to be restored."""
        self._saved = self._saved or self._read(headers)

    def apply(self, wanted: Mapping[str, str | float]) -> None:
        """Set the values, and check that the instrument took them."""
        self._instrument.write(f"*CLS;{_message(wanted)}")
        for header, found in self._read(wanted).items():
            if not _same(wanted[header], found):
                why = self._instrument.ask("SYSTem:ERRor?").strip()
                raise BackendError(
                    f"{self._instrument.name}: {header} is {found} after we set it to "
                    f"{wanted[header]}. Its error queue says: {why}"
                )

    def restore(self) -> None:
        """Put the saved values back, last first. An empty name cannot be set."""
        if kept := {key: value for key, value in reversed(self._saved.items()) if value != '""'}:
            expect(self._instrument, f"{_message(kept)};*OPC?", "1")
        self._saved = {}

    def _read(self, headers: Iterable[str]) -> dict[str, str]:
        query = ";".join(f":{header}?" for header in headers)
        values = (reply := self._instrument.ask(query).strip()).split(";")
        if len(values) != query.count("?") or not all(map(_VALUE.fullmatch, values)):
            raise unexpected(self._instrument, query, reply)
        return dict(zip(headers, values, strict=True))


def expect(instrument: VisaInstrument, query: str, answer: str) -> None:
    if (reply := instrument.ask(query)).strip().lstrip("+") != answer:
        raise unexpected(instrument, query, reply)


def unexpected(instrument: VisaInstrument, query: str, reply: str) -> BackendError:
    return BackendError(f"{instrument.name} answered {reply[:80]!r} to {query}")


def _message(values: Mapping[str, str | float]) -> str:
    return ";".join(f":{header} {value}" for header, value in values.items())


def _same(wanted: str | float, found: str) -> bool:
    if isinstance(wanted, str):
        return found.lower() == wanted.lower()
    return math.isclose(float(found), wanted, rel_tol=1e-4)
