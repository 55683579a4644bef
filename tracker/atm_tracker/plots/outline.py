"""What the picture of a run needs of its shots, gathered in constant memory."""

import math
from typing import Any

import numpy as np

from atm_tracker.base.arrays import Bools, Floats
from atm_tracker.base.jit import summing_kernel
from atm_tracker.base.spectrum import LogSpectrum
from atm_tracker.record.layout import RunInfo
from atm_tracker.record.run import Run
from atm_tracker.record.stretches import LockedStretches

Traces = dict[str, Floats]
_COLUMNS = 100  # of the whole run, each with the range of its shots
_CLOSE_UP = 1500
_FAST_SHOTS = 2**19  # give the fast end of a spectrum as smooth as a picture can show it
_SLOWER, _ROWS, _PASSBAND = 64, 10, 0.2  # The slow end: a filter of ten rows of 64 taps, to −90 dB
_OFFSETS = np.arange(_ROWS * _SLOWER) - (_ROWS * _SLOWER - 1) / 2
_TAPS = np.sinc(_OFFSETS / _SLOWER) * np.kaiser(len(_OFFSETS), 9.0)
_TAPS /= _TAPS.sum()


class RunOutline:
    """Takes the consecutive slices of a run of `shots` shots."""

    def __init__(self, shots: int) -> None:
        self.info: RunInfo | None = None
        self.close_up: Traces = {}
        self._shots, self._done = shots, 0
        self._stretches: LockedStretches | None = None
        self._columns: dict[str, list[tuple[float, ...]]] = {}
        self._fast: dict[str, LogSpectrum] = {}
        self._slow: dict[str, LogSpectrum] = {}
        self._unfiltered: Traces = {}
        self._slow_parts: list[Traces] = []  # wait, as each call to a spectrum costs much
        self._fast_shots = self._fast_to = 0

    def add(self, run: Run) -> None:
        self.info, zero_hz, stride = (
            run.info,
            float(run.info.reference_hz),
            -(-self._shots // _COLUMNS),
        )
        # A search would set the scale, and so would the shots between a jump and its alarm.
        traces: dict[str, tuple[Floats, Floats | float, Bools | None]]
        traces = {"tracked": (run.carrier_hz, zero_hz, run.locked)}
        if run.larmor_hz is not None:
            traces["true"] = run.larmor_hz, zero_hz, None
            traces["error"] = run.carrier_hz, run.larmor_hz, run.confirmed
        for part in (slice(at, at + stride) for at in range(0, len(run), stride)):
            first_s, last_s = run.time_s[part][[0, -1]]
            column = {"time": (first_s, last_s, (first_s + last_s) / 2)}
            column["unlocked"] = (not run.locked[part].all(),) * 3
            for name, trace in traces.items():
                self._columns.setdefault(name, []).append(_column(*_cut(trace, part)))
            for name, figures in column.items():
                self._columns.setdefault(name, []).append(figures)
        self._add_spectra(run)
        self._done += len(run)
        if self._done > self._shots - _CLOSE_UP:
            end = slice(-_CLOSE_UP, None)
            last = {"time": run.time_s[end], "unlocked": 1.0 - run.locked[end]}
            for name, trace in traces.items():
                values, minus, shown = _cut(trace, end)
                last[name] = np.where(True if shown is None else shown, values - minus, np.nan)
            self.close_up = {n: np.append(self.close_up.get(n, []), last[n])[end] for n in last}

    def columns(self) -> Traces:
        """Rows of each column's least value, greatest value, mean and mean square."""
        return {name: np.array(columns, dtype=float).T for name, columns in self._columns.items()}

    def spectra(self) -> Traces:
        """Rows of frequency and PSD, of the confirmed shots."""
        found = {}
        self._feed_slow()
        for name, spectrum in self._fast.items():
            fast, parts = spectrum.result(), []
            if self._stretches and name in self._slow:
                slow, below_hz = (
                    self._slow[name].result(),
                    _PASSBAND / _SLOWER / self._stretches.period_s,
                )
                parts.append(
                    np.array([slow.frequency_hz, slow.psd])[:, slow.frequency_hz < below_hz]
                )
            above_hz = parts[0][0].max(initial=0) if parts else 0
            parts.append(np.array([fast.frequency_hz, fast.psd])[:, fast.frequency_hz > above_hz])
            found[name] = np.hstack(parts)
        return found

    def _add_spectra(self, run: Run) -> None:
        self._stretches = self._stretches or LockedStretches(run)
        rate_hz, long = 1 / self._stretches.period_s, self._shots > _FAST_SHOTS
        # In a long run, slices that are spread over all of it give the fast end.
        fast = self._fast_shots <= self._done * _FAST_SHOTS / self._shots
        for part, continues in self._stretches.split(run._with(locked=run.confirmed)):
            traces = {"tracked": run.carrier_hz[part]}
            traces |= {} if run.larmor_hz is None else {"true": run.larmor_hz[part]}
            if fast:
                follows = continues and self._fast_to == self._done + part.start
                _add(self._fast, traces, run.info.reference_hz, rate_hz, follows)
                self._fast_shots += part.stop - part.start
                self._fast_to = self._done + part.stop
            if long:
                slow = {name: self._slowed(name, traces[name], continues) for name in traces}
                if not continues or len(self._slow_parts) >= 32:
                    self._feed_slow(gap=not continues)
                self._slow_parts.append(slow)

    def _feed_slow(self, *, gap: bool = False) -> None:
        parts, self._slow_parts = self._slow_parts, []
        if parts and self.info and self._stretches:
            traces = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            rate_hz = 1 / self._stretches.period_s / _SLOWER
            _add(self._slow, traces, self.info.reference_hz, rate_hz, True)
        for spectrum in self._slow.values() if gap else ():
            spectrum.gap()

    def _slowed(self, name: str, values: Floats, continues: bool) -> Floats:
        """Every 64th value, after the filter."""
        before = self._unfiltered.get(name, values[:0]) if continues else values[:0]
        # What is left over is joined to the first values only, which saves copying them all.
        start = -len(before) % _SLOWER
        joined = np.append(before, values[: start + len(_TAPS) - _SLOWER])
        slow = np.append(_filtered(joined), _filtered(values[start:]))
        left = len(before) + len(values) - _SLOWER * len(slow)
        self._unfiltered[name] = np.append(before, values[-left:])[-left:]
        return slow


def _add(
    spectra: dict[str, LogSpectrum], traces: Traces, zero_hz: float, rate_hz: float, follows: bool
) -> None:
    offsets = {name: values - zero_hz for name, values in traces.items()}
    offsets |= {"error": traces["tracked"] - traces["true"]} if "true" in traces else {}
    for name, values in offsets.items():
        spectrum = spectra.get(name) or spectra.setdefault(name, LogSpectrum(rate_hz))
        if not follows:
            spectrum.gap()
        spectrum.add(values)


def _cut(trace: tuple[Any, ...], part: slice) -> tuple[Any, ...]:
    return tuple(each[part] if isinstance(each, np.ndarray) else each for each in trace)


def _column(values: Floats, minus: Floats | float, shown: Bools | None) -> tuple[float, ...]:
    """Of `values` − `minus`: the least, the greatest, the mean and the mean square."""
    values, zero = (values, minus) if isinstance(minus, float) else (values - minus, 0.0)
    values = values if shown is None or shown.all() else values[shown]
    if not len(values):
        return (math.nan,) * 4
    return values.min() - zero, values.max() - zero, *_means(values, zero)


@summing_kernel
def _means(values: Floats, zero: float) -> tuple[float, float]:
    total = squares = 0.0
    for shot in range(len(values)):
        total, squares = total + (values[shot] - zero), squares + (values[shot] - zero) ** 2
    return total / len(values), squares / len(values)


def _filtered(values: Floats) -> Floats:
    slow = np.empty(max((len(values) - len(_TAPS)) // _SLOWER + 1, 0))
    _filter(values, _TAPS, slow)
    return slow


@summing_kernel
def _filter(values: Floats, taps: Floats, slow: Floats) -> None:
    for index in range(len(slow)):
        total, window = 0.0, values[index * _SLOWER :]
        for tap in range(len(taps)):
            total += taps[tap] * window[tap]
        slow[index] = total
