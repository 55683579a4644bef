"""Cut a record into epochs, each with its own model of the noise."""

from contextlib import suppress

import numpy as np

from atm_tracker.analysis.shots.reader import Shots
from atm_tracker.analysis.turns.course import MARGIN, Course
from atm_tracker.analysis.turns.sight import in_sight
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import parse_quantity
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.record.run import Run

EPOCH = 2**17
"""The most shots that share one model of the noise."""
_LEAST_SHOTS = 32


class Epochs:
    """Works out the course of an epoch when it is asked for, and keeps only the last."""

    def __init__(self, shots: Shots, kept: dict[int, Course | None] | None = None) -> None:
        self._shots, self._known_hz = shots, _configured_tones_hz(shots)
        self._edges = np.linspace(0, len(shots), -(-len(shots) // EPOCH) + 1).astype(np.int64)
        starts_s = (shots.read(at, at + 1).time_s[0] for at in self._edges[1:-1])
        self.edges_s = np.array([-np.inf, *starts_s, np.inf])
        """The epochs' times."""
        self._kept = {} if kept is None else kept

    def __len__(self) -> int:
        return len(self._edges) - 1

    def run(self, epoch: int) -> Run:
        """With a margin."""
        return self._shots.read(self._edges[epoch] - MARGIN, self._edges[epoch + 1] + MARGIN)

    def course(self, epoch: int) -> Course | None:
        """None with too few shots in sight."""
        if epoch not in self._kept:
            self._kept.clear()
            run, edge = self.run(epoch), measure_edge(self._shots.config.pulse.probe())
            used = in_sight(run, self._shots.lost_s, 0.8 * abs(edge.far_edge_hz))
            enough = np.count_nonzero(used & (run.probe <= 1)) >= _LEAST_SHOTS
            self._kept[epoch] = Course(self._shots, run, used, self._known_hz) if enough else None
        return self._kept[epoch]


def _configured_tones_hz(shots: Shots) -> list[float]:
    with suppress(InputError, TypeError):
        tones = shots.info.config.get("controller", {}).get("tones", ())
        return [parse_quantity(tone, "frequency") for tone in tones]
    return []
