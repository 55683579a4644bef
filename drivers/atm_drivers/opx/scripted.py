"""Run the rule on the instrument with made-up outcomes and no pulses, and compare with Python.

This is the one check of what QM's own compiler makes of the macro.
"""

from contextlib import suppress
from typing import Any

from qm import qua

from atm_drivers.opx.config import OpxSection
from atm_drivers.opx.job import Job, vendor_errors
from atm_drivers.opx.macro import Macro, stream_names
from atm_drivers.opx.tracker import QuaTracker
from atm_drivers.opx.tracking_job import wait_for
from atm_drivers.sequencer.check import MadeUpQubit, Trial
from atm_drivers.sequencer.clock import Clock
from atm_tracker.driver_api import BackendError

_SHOTS = 1000  # from each start; all the outcomes have to fit the data memory


def run_scripted(machine: Any, tracker: QuaTracker, clock: Clock) -> int:
    """Returns the number of shots that agreed, or raises `BackendError`."""
    shot, qubit, top = tracker.shot, MadeUpQubit(), tracker.grid.top
    trials = [
        Trial(shot, shot.controller, shot.controller.start(carrier), _SHOTS, qubit)
        for carrier in (top // 2, 0, top)
    ]
    expected = [
        2 * trial.expected[0] + trial.answer(*trial.expected)
        for trial in trials
        for _ in range(_SHOTS)
    ]
    name, timeout_s = (
        stream_names(tracker.drive.element)[0],
        tracker.config.section(OpxSection).timeout_s,
    )
    with vendor_errors():
        job = Job.queue(machine, _program(tracker, trials))
    try:
        with vendor_errors():
            wait_for(
                lambda: job.status() not in ("queued", "running"), "did not end", clock, timeout_s
            )
            if job.status() != "done":
                raise BackendError(f"the job {job.status()}: {'; '.join(job.errors())}")
            stream = job.stream(name)
            wait_for(lambda: not stream.is_processing(), "sent no results", clock, timeout_s)
            found = job.fetch(name, 0, len(expected)).tolist()
    finally:
        with suppress(BackendError), vendor_errors():
            job.cancel()
    for number, (word, right) in enumerate(zip(found, expected, strict=True)):
        if word != right:
            raise BackendError(
                f"shot {number + 1} is at step {word >> 1} on the instrument, "
                f"but at step {right >> 1} by the Python rule"
            )
    return len(expected)


def _program(tracker: QuaTracker, trials: list[Trial]) -> Any:
    size = len(tracker.shot.persistent)
    with qua.program() as program:
        macro = Macro(tracker.drive, tracker.shot, [0] * size, invert=False, play=False)
        values = qua.declare(int, value=[value for trial in trials for value in trial.values])
        outcomes = qua.declare(int, value=[bit for trial in trials for bit in trial.outcomes])
        start, index = qua.declare(int), qua.declare(int)
        with qua.for_(start, 0, start < len(trials), start + 1):
            for place, variable in enumerate(macro.persistent):
                qua.assign(variable, values[start * size + place])
            with qua.for_(index, start * _SHOTS, index < (start + 1) * _SHOTS, index + 1):
                macro.probe()
                macro.update(outcomes[index] == 1)
                qua.wait(2500, tracker.drive.element)  # so that the stream keeps up
    return program
