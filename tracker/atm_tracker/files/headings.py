"""The unit that a column's heading names."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from atm_tracker.files.text import UNREADABLE

_SECONDS = {
    r"s|secs?|seconds?|sek|sekunden": 1.0,
    r"ms|msecs?|milli-?(s|secs?|seconds?)": 1e-3,
    r"us|usecs?|micro-?(s|secs?|seconds?)": 1e-6,
    r"ns|nsecs?|nano-?(s|secs?|seconds?)": 1e-9,
    r"ps|psecs?|pico-?(secs?|seconds?)": 1e-12,
    r"mins?|minutes?|minuten": 60.0,
    r"h|hrs?|hours?|stunden": 3600.0,
    r"d|days?|tage|mjd|jd|datenum": 86400.0,
    r"ticks?|cycles?|clk|clocks|samples|counts|frames|fs|ks|weeks?|months?|years?|yrs?": None,
}
_HERTZ = {
    r"hz|hertz": 1.0,
    r"khz|kilohertz": 1e3,
    r"(?-i:M)hz|megahertz": 1e6,
    r"ghz|gigahertz": 1e9,
    r"thz|terahertz": 1e12,
    r"(?-i:mHz)|millihertz": 1e-3,
    r"(?-i:mhz)|uhz|[kmg]?rad|radians?|deg|degrees?|pp[mb]|tesla|gauss|volts?|oe": None,
    r"(?-i:[munpk][TVAKG]|[mun]?eV|[nu]m|m[tv]|u[tv]|nt)": None,
}
_ONLY_AS_UNIT = re.compile(r"[TVAKGW%°]|°C|dBm?|a\.?u\.?|arb.*|cm\^?-1|1/[mun]?s|[mun]?s")
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_QUANTITY = re.compile(r"(?<![a-z\d])\d+(\.\d+)? ?[a-z]+", re.I)  # "at 18 GHz" names no unit


class Unit(NamedTuple):
    label: str
    size: float | None
    """In SI units. None if the heading names a unit that only the user can convert."""


def time_unit(labels: Iterable[str]) -> Unit | None:
    """The unit of the first label that names one, in seconds."""
    return next(filter(None, (_unit(label, _SECONDS) for label in labels)), None)


def frequency_unit(labels: Iterable[str]) -> Unit | None:
    """The unit of the first label that names one, in Hz."""
    return next(filter(None, (_unit(label, _HERTZ) for label in labels)), None)


def _unit(label: str, known: dict[str, float | None]) -> Unit | None:
    text = unicodedata.normalize("NFKC", label[:200]).replace("μ", "u")
    text = re.sub(r"(?i) since [^)\]]*|\b(of|per)[ _]day|_of_day", "", text)
    for inside in reversed(_BRACKETS.findall(text)):
        if sizes := _sizes(inside, known):  # "10 ms", "Hz/s" and "2π MHz" are other units.
            simple = not re.search(rf"[\d/^*π{UNREADABLE}]|\bpi\b", inside)
            return Unit(label, sizes.pop() if simple and len(sizes) == 1 else None)
        if known is _HERTZ and _ONLY_AS_UNIT.fullmatch(inside.strip()):
            return Unit(label, None)
    if sizes := _sizes(_QUANTITY.sub("", text), known):
        simple = not re.search(rf"(?i)hz(/|_per_)|{UNREADABLE}", text)
        return Unit(label, sizes.pop() if simple and len(sizes) == 1 else None)
    return None


def _sizes(text: str, known: dict[str, float | None]) -> set[float | None]:
    # "freqMHz" and "timeMs" are two words each, and "kHz" and "mT" are one.
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])(?!Hz)|(?=kHz)", " ", text), re.I)
    return {
        size for word in words for unit, size in known.items() if re.fullmatch(unit, word, re.I)
    }


def sensor_unit(labels: Iterable[str]) -> str:
    """The volts or amperes, with their prefix, that the first such label names."""
    for label in labels:
        text = unicodedata.normalize("NFKC", label[:200]).replace("μ", "u")
        if found := re.search(r"[(\[] ?([munpf]?[VA]) ?[)\]]|(?:^|[_ /])([munpf][VA])$", text):
            return found[1] or found[2]
    return ""
