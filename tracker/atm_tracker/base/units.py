"""Quantities as text: a number and its unit, read strictly."""

import math
import re
import unicodedata
from decimal import Decimal

from atm_tracker.base.errors import InputError

_HERTZ = {"Hz": 0, "kHz": 3, "MHz": 6, "GHz": 9}
_SECONDS = {"ns": -9, "us": -6, "ms": -3, "s": 0}


def _decades(exponents: dict[str, int]) -> dict[str, Decimal]:
    return {unit: Decimal(10) ** exponent for unit, exponent in exponents.items()}


UNITS: dict[str, dict[str, Decimal]] = {
    "frequency": _decades(_HERTZ),
    "sample rate": _decades(_HERTZ | {"Sa/s": 0, "kSa/s": 3, "MSa/s": 6, "GSa/s": 9})
    | _decades({"kS/s": 3, "MS/s": 6, "GS/s": 9}),
    # Only slow things may be given in mHz. Anywhere else it is a slip for MHz.
    "rate": _decades({"uHz": -6, "mHz": -3} | _HERTZ | {"/s": 0}),
    "time": _decades(_SECONDS) | {"min": Decimal(60), "h": Decimal(3600), "d": Decimal(86400)},
    "slope": _decades(
        {"MHz/us": 12}
        | {f"{top}/{bottom}": a - b for top, a in _HERTZ.items() for bottom, b in _SECONDS.items()}
    ),
    "noise density": _decades({f"{unit}/rtHz": exponent for unit, exponent in _HERTZ.items()}),
    "gain in dB": {"dB": Decimal(1)},
    "voltage": _decades({"uV": -6, "mV": -3, "V": 0}),
}
_SHOWN = {"slope": 1, "rate": 6, "sample rate": 4, "time": 4}  # how many of the units we print in
_QUANTITY = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?)\s*(.*)", re.S)
_MAX_LENGTH = 100


def parse_quantity(text: object, kind: str) -> float:
    """The SI value of `text`, such as "1.5 MHz". `kind` is a key of `UNITS`."""
    units = UNITS[kind]
    allowed = "MHz/us, kHz/us, Hz/s and the like" if kind == "slope" else ", ".join(units)
    if isinstance(text, str) and len(text) > _MAX_LENGTH:
        raise InputError(f"{text[:20]!r}... is longer than {_MAX_LENGTH} characters.")
    # NFKC folds the micro sign into the Greek mu, and typeset spaces into plain ones.
    plain = unicodedata.normalize("NFKC", str(text)).strip().replace("μ", "u").replace("−", "-")
    match = _QUANTITY.fullmatch(plain)
    if not match:
        raise InputError(f"{text!r} is not a finite number with a unit ({allowed}).")
    number, unit = match[1], match[2].replace(" ", "")
    unit = unit.replace("√Hz", "rtHz").replace("sqrt(Hz)", "rtHz")
    if not unit:
        raise InputError(f"{text!r} has no unit. Give it in quotes, with one of: {allowed}.")
    if unit[0] == ",":
        raise InputError(f"{text!r} has a comma. Use a decimal point and no thousands separator.")
    if unit not in units:
        alike = [known for known in units if known.lower() == unit.lower()]
        guess = f" Did you mean {' or '.join(alike)}?" if alike else ""
        raise InputError(f"{text!r} is not a {kind}.{guess} Allowed units: {allowed}.")
    value = float(Decimal(number) * units[unit])
    if not math.isfinite(value) or (value and not 1e-24 < abs(value) < 1e24):
        raise InputError(f"{text!r} is out of range: in SI units it must be within 1e-24 to 1e24.")
    return value


def format_quantity(value: float, kind: str, digits: int | None = None) -> str:
    """`value` in a fitting unit. Without `digits` the text parses back to the very same float."""
    if not math.isfinite(value):
        return str(value)
    units = list(UNITS[kind].items())[: _SHOWN.get(kind)]
    exact = Decimal(repr(float(value)))
    fitting = [pair for pair in units if pair[1] <= abs(exact) or (not value and pair[1] == 1)]
    unit, size = fitting[-1] if fitting else units[0]
    scaled = exact / size
    if digits is not None:
        scaled = Decimal(f"{float(scaled):.{digits}g}")
    return f"{scaled.normalize():f} {unit}"


def hz(value: float, digits: int | None = 4) -> str:
    """A frequency for a message."""
    return format_quantity(value, "frequency", digits)


def seconds(value: float, digits: int | None = 4) -> str:
    """A time for a message."""
    return format_quantity(value, "time", digits)


def parse_option(flag: str, text: str, kind: str, *, positive: bool = True) -> float:
    """Parse an option's or argument's quantity, naming it in the error."""
    try:
        value = parse_quantity(text, kind)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    if positive and value <= 0:
        raise InputError(f"{flag}: {text!r} must be above zero.")
    return value
