"""The macro against the Python rule, bit for bit, on made-up outcomes."""

from collections.abc import Sequence
from typing import Any

from qm import qua
from qm.grpc.qm.pb.inc_qua_config_pb2 import QuaConfig
from qm.utils.general_utils import create_input_stream_name

from atm_drivers.opx.drive import OPERATIONS, Drive
from atm_drivers.opx.interpreter import Played, Processor, QuaFault
from atm_drivers.opx.macro import Macro
from atm_drivers.sequencer.check import Mismatch, Trial, refusal, trials
from atm_drivers.sequencer.shot import Shot

_WINDOW_NS = 4096  # With weights of 1, integration then gives the input in volts.


class _MadeUpWiring:
    """Tells a trial what was played, and reads out its answer."""

    trial: Trial

    def __init__(self, drive: Drive, invert: bool) -> None:
        self._drive, self._invert, self._outcome = drive, invert, 0

    def play(self, played: Played) -> None:
        steps, left_hz = divmod(played.frequency_hz - self._drive.first_hz, self._drive.step_hz)
        if left_hz:
            raise Mismatch(f"the IF of {played.frequency_hz:.0f} Hz is not on the grid")
        self._outcome = self.trial.answer(int(steps), OPERATIONS.index(played.pulse))

    def sense(self, element: str, start: int, cycles: int, slices: int) -> Sequence[float]:
        return [self._outcome ^ self._invert]


def check_macro(drive: Drive, shot: Shot, *, invert: bool) -> int:
    """Returns the number of shots that agreed, or raises `InputError`."""
    wiring, checked = _MadeUpWiring(drive, invert), 0
    program, tag = _program(drive, shot, invert)
    try:
        processor = Processor(program.qua_program, _config(drive), wiring, [0, 0])
        for wiring.trial in trials(shot):
            trial = wiring.trial
            processor.inputs[create_input_stream_name("trial")] += [trial.shots, *trial.values]
            processor.run()
            trial.finish(processor.saved[tag][-len(shot.persistent) :])
            checked += trial.shots
    except (Mismatch, QuaFault) as reason:
        raise refusal(shot, "the QUA program", Mismatch(reason)) from None
    return checked


def _program(drive: Drive, shot: Shot, invert: bool) -> tuple[Any, str]:
    with qua.program() as program:
        macro = Macro(drive, shot, [0] * len(shot.persistent), invert=invert)
        trial = qua.declare_input_stream("client", "trial", int, size=1 + len(shot.persistent))
        count, signal, final = qua.declare(int), qua.declare(qua.fixed), qua.declare_output_stream()
        with qua.infinite_loop_():
            qua.receive_from_stream(trial)
            for index, variable in enumerate(macro.persistent):
                qua.assign(variable, trial[index + 1])
            with qua.for_(count, 0, count < trial[0], count + 1):
                macro.probe()
                qua.measure("read", drive.element, qua.integration.full("flat", signal))
                macro.update(signal > 0.5)
            for variable in macro.persistent:
                qua.save(variable, final)
    return program, final.get_var_name()


def _config(drive: Drive) -> Any:
    """One element that plays the probes and measures."""
    pulses: dict[str, Any] = {name: {"length": 4 * drive.cycles} for name in OPERATIONS}
    pulses["read"] = {"length": _WINDOW_NS, "integrationWeights": {"flat": "flat"}}
    return QuaConfig(
        v1beta={
            "elements": {drive.element: {"operations": {name: name for name in pulses}}},
            "pulses": pulses,
            "integrationWeights": {"flat": {"cosine": [{"value": 1, "length": _WINDOW_NS}]}},
        }
    )
