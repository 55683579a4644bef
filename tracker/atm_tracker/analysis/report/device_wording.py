"""An analysis of several qubits in words."""

import math

from atm_tracker.analysis.device.results import DeviceAnalysis, Pair
from atm_tracker.analysis.report.wording import OWN_SHOTS, dephasing_text, held_text, with_error
from atm_tracker.analysis.results import Analysis
from atm_tracker.base.units import hz

_LISTED_PAIRS = 15


def ranked(analysis: DeviceAnalysis) -> list[Pair]:
    """The pairs, those that share the most first."""
    return sorted(
        analysis.pairs,
        key=lambda pair: (-pair.shared, -_jumps_coincide(pair), -abs(pair.significance or 0)),
    )


def rows(analysis: DeviceAnalysis) -> list[tuple[str, str]]:
    """Labels and values."""
    found = [(name, _qubit(one)) for name, one in analysis.qubits.items()]
    pairs = ranked(analysis)
    found += [(", ".join(pair.qubits), _pair(pair)) for pair in pairs[:_LISTED_PAIRS]]
    if rest := pairs[_LISTED_PAIRS:]:
        shared = sum(pair.shared for pair in rest)
        found.append(
            ("pairs", f"{len(rest):,} more are in the JSON, and {shared:,} of them share noise")
        )
    return found + [("note", note) for note in analysis.notes]


def _qubit(one: Analysis) -> str:
    text = f"{one.summary.shots:,} shots"
    if not (one.without_tracking and one.with_tracking):
        return f"{text}; no spectrum"
    free, tracked = map(dephasing_text, (one.without_tracking, one.with_tracking))
    text = f"{text}; T2* untracked {free}; tracked {tracked}{OWN_SHOTS}"
    return f"{text}; between turns {held_text(one.between_turns)}" if one.between_turns else text


def _jumps_coincide(pair: Pair) -> bool:
    return len(pair.jumps) > pair.jumps_by_chance + 4 * math.sqrt(pair.jumps_by_chance)


def _pair(pair: Pair) -> str:
    if pair.significance is None:
        parts = ["no cross-spectrum"]
    elif pair.shared:
        way = "together" if pair.significance > 0 else "oppositely"
        parts = [f"they move {way}, at {abs(pair.significance):.0f} standard errors"]
    else:
        parts = ["no shared noise found"]
    if pair.correlation:
        parts.append(f"correlation {with_error(pair.correlation)}")
    if pair.tones:
        parts.append(f"both have {', '.join(hz(tone.frequency_hz) for tone in pair.tones[:4])}")
    if pair.jumps:
        parts.append(
            f"{len(pair.jumps):,} jumps coincide, against {pair.jumps_by_chance:.2g} by chance"
        )
    return "; ".join(parts)
