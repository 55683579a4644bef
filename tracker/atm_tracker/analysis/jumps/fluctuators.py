"""Sort jumps into two-level fluctuators, and decide what the spectrum is taken across."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from atm_tracker.analysis.jumps.find import Found
from atm_tracker.analysis.results import Estimate, Fluctuator
from atm_tracker.analysis.shots.series import Bridge, Span

_MIN_JUMPS = 4
_ALTERNATING = 0.85  # of the jumps, which must undo the one before
_FAINT = 10  # standard errors: of jumps this small, many are missed
_MAX_BRIDGE = 512  # shots
_MAX_GROUPS = 16


class Sorted(NamedTuple):
    fluctuators: list[Fluctuator]
    lone: list[Found]
    """Jumps of no fluctuator, which the spectrum leaves out."""
    faint: int
    """Jumps that stay in the spectrum, since only some of their kind can be found."""
    spans: list[Span]
    bridges: list[Bridge]


def sort_jumps(
    jumps: list[Found], excursions: list[Span], spans: list[Span], watched_s: float
) -> Sorted:
    """A fluctuator's steps are subtracted, so the spectrum reaches below its rate.

    The spans are cut at any other jump. `watched_s` is the time in which jumps could be seen.
    """
    fluctuators, lone, faint = list[Fluctuator](), list[Found](), 0
    cuts, bridges = list[Span](), [Bridge(*span, 0.0) for span in excursions]
    for group in _groups(jumps):
        sizes = [one.jump.size_hz for one in group]
        repeats = [
            (a, b) for a, b in pairwise(group) if a.jump.size_hz.value * b.jump.size_hz.value > 0
        ]
        if len(group) < _MIN_JUMPS:
            lone += group
        elif len(repeats) <= (1 - _ALTERNATING) * (len(group) - 1):
            fluctuators.append(found := _fluctuator(group, len(repeats), watched_s))
            for one, size in zip(group, sizes, strict=True):
                step_hz = math.copysign(found.amplitude_hz.value, size.value)
                bridges.append(Bridge(one.start, one.stop, step_hz))
            cuts += [(one.start, other.stop) for one, other in repeats]  # One is missing there.
        elif np.median([abs(size.value) / size.error for size in sizes]) < _FAINT:
            faint += len(group)
        else:
            lone += group
    bridges = _merged(bridges)
    cuts += [(one.start, one.stop) for one in lone]
    cuts += [one[:2] for one in bridges if one.stop - one.start > _MAX_BRIDGE]
    fluctuators.sort(key=lambda one: -one.amplitude_hz.value)
    return Sorted(fluctuators, lone, faint, _without(spans, cuts), bridges)


def _groups(jumps: list[Found]) -> list[list[Found]]:
    """Jumps of one size, in the order of time. The most common size comes first."""
    size_hz = np.array([abs(one.jump.size_hz.value) for one in jumps])
    slack_hz = 3.5 * np.array([one.jump.size_hz.error for one in jumps]) + 0.03 * size_hz
    left, groups = np.ones(len(jumps), dtype=bool), list[list[Found]]()
    while left.any() and len(groups) < _MAX_GROUPS:
        tries_hz = size_hz[left][:: max(left.sum() // 256, 1), None]
        members = left & (np.abs(size_hz - tries_hz) < slack_hz)
        best = members[members.sum(axis=1).argmax()]
        best = left & (np.abs(size_hz - np.quantile(size_hz[best], 0.5, method="lower")) < slack_hz)
        groups.append([jumps[at] for at in np.flatnonzero(best)])
        left &= ~best
    return groups + [[jumps[at]] for at in np.flatnonzero(left)]


def _fluctuator(group: list[Found], missed: int, watched_s: float) -> Fluctuator:
    size_hz, error_hz = np.array(
        [(one.jump.size_hz.value, one.jump.size_hz.error) for one in group]
    ).T
    amplitude_hz = float(np.average(np.abs(size_hz), weights=error_hz**-2))
    scatter = max(float(np.mean(((np.abs(size_hz) - amplitude_hz) / error_hz) ** 2)), 1)
    # Near the limit of detection, the jumps that are found are the larger ones.
    chosen_hz = missed / len(group) * 2 * float(np.median(error_hz))
    amplitude_error_hz = math.hypot(
        math.sqrt(scatter / (error_hz**-2).sum()), chosen_hz, 0.005 * amplitude_hz
    )
    stays_s = np.diff([one.jump.time_s for one in group])
    # A stay too brief to see hides two jumps. Stays are exponential, so the shortest tell how many.
    count, low = len(group) + missed, max(len(stays_s) // 5, 1)
    rate_hz = count / watched_s
    unseen_s = max(float(np.sort(stays_s)[:low].mean()) - 0.107 / rate_hz, 0)
    hidden = min(2 * rate_hz * min(unseen_s, 256 * watched_s / (group[-1].stop + 1)), 0.5)
    rate_hz *= 1 + hidden
    return Fluctuator(
        Estimate(amplitude_hz, amplitude_error_hz),
        Estimate(rate_hz, rate_hz * math.hypot(count**-0.5, hidden / 2)),
        "jumps",
        len(group),
        float(stays_s[size_hz[:-1] > 0].sum() / stays_s.sum()),
    )


def _merged(bridges: list[Bridge]) -> list[Bridge]:
    merged: list[Bridge] = []
    for one in sorted(bridges):
        if merged and one.start <= merged[-1].stop:
            last = merged.pop()
            one = Bridge(last.start, max(last.stop, one.stop), last.step_hz + one.step_hz)
        merged.append(one)
    return merged


def _without(spans: list[Span], cuts: list[Span]) -> list[Span]:
    holes = _merged([Bridge(*cut, 0.0) for cut in cuts])
    stops, pieces = np.array([hole.stop for hole in holes]), []
    for start, stop in spans:
        index = int(stops.searchsorted(start, side="right"))
        while index < len(holes) and holes[index].start < stop:
            pieces.append((start, holes[index].start))
            start, index = holes[index].stop, index + 1
        pieces.append((start, stop))
    return [(start, stop) for start, stop in pieces if stop > start]
