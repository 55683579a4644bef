"""The built-in steps of a shot: gate pulses, and blockade or Elzerman readout."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qm import qua

from atm_drivers.opx.config import OpxSection
from atm_drivers.opx.drive import CYCLE_S, QuaConfig, find_element
from atm_drivers.opx.lab import Lab
from atm_drivers.readout.config import ReadoutSection
from atm_drivers.readout.discriminator import require_threshold
from atm_tracker.driver_api import Config, InputError, nearest, seconds

_MAX_SLICES = 1000


def with_built_in_steps(config: Config, lab: Lab) -> tuple[Lab, tuple[int, int, int]]:
    """`lab` with all of its functions, and what those added take to initialise, probe and read."""
    opx, qua_config = config.section(OpxSection), lab.require_config()
    tables = {key: getattr(opx, f"{key}_gates") for key in ("initialize", "probe", "read")}
    owners = {"initialize": lab.initialize, "probe": lab.during_probe, "read": lab.read}
    cycles = dict.fromkeys(tables, 0)
    for step, table in tables.items():
        if table and owners[step]:
            raise InputError(f"opx.{step}_gates: your own function plays this step. Leave one out.")
        for gate, operation in table.items():
            length = _pulse(qua_config, gate, operation, f"opx.{step}_gates")["length"] // 4
            cycles[step] = max(cycles[step], length)
    gates = {gate: qua_config["elements"][gate] for table in tables.values() for gate in table}
    sensor = None if lab.read else _Sensor(config, qua_config)

    def play(step: str) -> None:
        for gate, operation in tables[step].items():
            qua.play(operation, gate)

    def read() -> Any:
        assert sensor
        play("read")
        return sensor.read()

    def finish() -> None:
        for gate, element in gates.items():
            if element.get("sticky", {}).get("analog") or "hold_offset" in element:
                qua.ramp_to_zero(gate)  # Rounding errors would build up in the held level.

    return replace(
        lab,
        initialize=lab.initialize or (lambda: play("initialize")),
        during_probe=lab.during_probe or (lambda _: play("probe")),
        read=lab.read or read,
        finish=lab.finish or finish,
    ), (cycles["initialize"], cycles["probe"], max(cycles["read"], sensor.cycles if sensor else 0))


class _Sensor:
    """Does in QUA what `Discriminator` does with a trace, where a sample is one slice."""

    def __init__(self, config: Config, qua_config: QuaConfig) -> None:
        self._opx = opx = config.section(OpxSection)
        self._section = section = config.section(ReadoutSection)
        self._lowest = config.backend.invert_readout
        if section.kind == "bit":
            raise InputError(
                'readout.kind: set it to "blockade" or "elzerman", or define read() in opx.file.'
            )
        self._threshold = require_threshold(section)
        if not -8 <= self._threshold < 8:
            raise InputError(f"readout.threshold: {self._threshold:g} must be from -8 to under 8.")
        if section.filter_s or not section.reset:
            raise InputError(
                f"readout.{'filter' if section.filter_s else 'reset'}: the OPX's built-in readout "
                "needs a reset, and filters only by sample_period. Or define read() in opx.file."
            )
        if section.kind == "elzerman" and not section.window_s:
            raise InputError('readout.window: kind "elzerman" needs it, and readout.sample_period.')
        element = find_element(qua_config, opx.sensor, "opx.sensor")
        pulse = _pulse(qua_config, opx.sensor, opx.sensor_operation, "opx.sensor_operation")
        self.cycles, labels = pulse["length"] // 4, pulse.get("integration_weights", {})
        if labels.get(opx.sensor_weights) not in qua_config.get("integration_weights", {}):
            raise InputError(
                f"opx.sensor_weights: the pulse has no weights {opx.sensor_weights!r}. "
                + nearest(opx.sensor_weights, labels)
            )
        self._modulated = bool(element.get("intermediate_frequency"))
        if section.sample_period_s:
            steps = qua_config["integration_weights"][labels[opx.sensor_weights]]["cosine"]
            length_ns = sum(step[1] if isinstance(step, list | tuple) else 4 for step in steps)
            self._slice(section.sample_period_s, length_ns // 4)

    def _slice(self, period_s: float, cycles: int) -> None:
        self._chunk = round(period_s / CYCLE_S)
        self._slices, odd = divmod(cycles, max(self._chunk, 1))
        whole = abs(self._chunk * CYCLE_S - period_s) < 1e-12 and self._chunk >= 7
        if odd or not whole or self._slices > _MAX_SLICES:
            raise InputError(
                f"readout.sample_period: {seconds(period_s)} must be a multiple of 4 ns from 28 ns "
                f"on, and divide the weights' {seconds(cycles * CYCLE_S)} into at most "
                f"{_MAX_SLICES:,} equal slices."
            )
        if self._section.samples > self._slices:
            raise InputError(
                "readout.window: it and readout.reference must end within the weights' "
                f"{seconds(cycles * CYCLE_S)}."
            )

    def read(self) -> Any:
        opx, section = self._opx, self._section
        process, level = qua.demod if self._modulated else qua.integration, qua.declare(qua.fixed)
        if not section.window_s:
            result = process.full(opx.sensor_weights, level, opx.sensor_output)
            qua.measure(opx.sensor_operation, opx.sensor, result)
            return level > self._threshold
        trace, index = qua.declare(qua.fixed, size=self._slices), qua.declare(int)
        result = process.sliced(opx.sensor_weights, trace, self._chunk, opx.sensor_output)
        qua.measure(opx.sensor_operation, opx.sensor, result)

        def add_mean(span_s: tuple[float, float], sign: int) -> None:
            start, end = map(section.count, span_s)
            with qua.for_(index, start, index < end, index + 1):
                qua.assign(level, level + trace[index] * (sign / (end - start)))

        if section.kind == "blockade":
            qua.assign(level, 0.0)
            add_mean(section.window_s, 1)
        else:
            start, end = map(section.count, section.window_s)
            qua.assign(level, trace[start])
            with qua.for_(index, start, index < end, index + 1):
                beyond = trace[index] < level if self._lowest else trace[index] > level
                qua.assign(level, qua.Util.cond(beyond, trace[index], level))
        if section.reference_s:
            add_mean(section.reference_s, -1)
        return level > self._threshold


def _pulse(qua_config: QuaConfig, element: str, operation: str, key: str) -> Mapping[str, Any]:
    operations = find_element(qua_config, element, key).get("operations", {})
    pulse: Mapping[str, Any] | None = qua_config.get("pulses", {}).get(operations.get(operation))
    if pulse is None:
        hint = nearest(operation, operations)
        raise InputError(f"{key}: {element!r} has no operation {operation!r}. {hint}")
    if not (length := pulse.get("length", 0)) >= 16 or length % 4:
        raise InputError(
            f"{key}: {operation!r} lasts {length} ns. It must be a multiple of 4, from 16 on."
        )
    return pulse
