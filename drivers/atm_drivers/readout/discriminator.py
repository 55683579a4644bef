"""From one shot's signal to its outcome."""

import reprlib

import numpy as np
from numpy.typing import ArrayLike

from atm_drivers.readout.config import ReadoutSection
from atm_drivers.readout.projection import project
from atm_tracker.driver_api import ConfigSource, InputError, load_config

OVERLOAD = 9e37  # SCPI instruments send 9.9e37 for an overload, and 9.91e37 for no value


class Discriminator:
    """Applies the config's `[readout]` and `backend.invert_readout`.

    A high signal means a flipped spin. With `invert_readout` a low one does, and Elzerman blips
    point down. The threshold is in the sensor's own units and sign either way.
    """

    def __init__(self, config: ConfigSource) -> None:
        config = load_config(config)
        self._section = section = config.section(ReadoutSection)
        self._invert, self._samples = config.backend.invert_readout, section.samples
        self._window, self._reference = (
            slice(*map(section.count, span)) if span else None
            for span in (section.window_s, section.reference_s)
        )
        self._width = section.count(section.filter_s) if section.filter_s else 1
        self._last: int | None = None

    @property
    def ready(self) -> bool:
        """False while no-reset readout lacks the read that the next one is compared with."""
        return self._section.reset or self._last is not None

    def forget(self) -> None:
        """Call after a gap or a lost read, when the spin's state is no longer known."""
        self._last = None

    def value(self, signal: ArrayLike) -> float:
        """The number that is compared with the threshold, from one number or one trace."""
        trace = np.asarray(signal)
        if trace.dtype.kind == "c" and self._section.angle_deg is not None:
            trace = project(trace, self._section.angle_deg)
        if trace.dtype.kind not in "biuf" or not 0 < trace.size == max(trace.shape, default=1):
            raise InputError(
                f"readout: {reprlib.repr(signal)} must be a real number, or one trace of them."
                + " For I and Q, set readout.angle_deg." * (trace.dtype.kind == "c")
            )
        trace = trace.astype(np.float64, copy=False).ravel()
        if not np.abs(trace).max() < OVERLOAD:
            raise InputError("readout: the signal is not finite. Is the sensor overloaded?")
        if len(trace) < self._samples:
            raise InputError(
                f"readout.window: needs {self._samples:,} samples, and got {len(trace):,}."
            )
        window = trace[self._window] if self._window else trace
        if self._section.kind == "elzerman":
            if self._width > 1:
                sums = np.concatenate([[0], np.cumsum(window)])
                window = (sums[self._width :] - sums[: -self._width]) / self._width
            level = window.min() if self._invert else window.max()
        elif self._section.kind == "bit" and window.tolist() not in ([0], [1]):
            raise InputError(
                f"readout.kind: {reprlib.repr(signal)} is no bit. "
                'For a sensor signal, set kind to "blockade" or "elzerman".'
            )
        else:
            level = window.sum() / len(window)
        if self._reference:
            reference = trace[self._reference]
            level -= reference.sum() / len(reference)
        return float(level)

    def outcome(self, signal: ArrayLike) -> int | None:
        """1 if the spin flipped, else 0. None for a first read without reset: see `ready`."""
        threshold = require_threshold(self._section)
        last, self._last = self._last, None
        self._last = state = int(self.value(signal) > threshold) ^ self._invert
        if self._section.reset:
            return state
        return None if last is None else state ^ last


def require_threshold(section: ReadoutSection) -> float:
    """A config may lack the threshold for as long as it is only used to calibrate one."""
    if section.kind == "bit":
        return 0.5
    if section.threshold is None:
        raise InputError(
            f"readout.threshold: this is required for kind {section.kind!r}. "
            "`atm-tracker threshold` finds it from recorded sensor values."
        )
    return section.threshold
