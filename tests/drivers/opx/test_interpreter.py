import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qm import QopCaps, QuantumMachinesManager, qua
from qm.grpc.qm.pb.inc_qua_config_pb2 import QuaConfig
from qm.program import load_config

from atm_drivers.opx.interpreter import Processor, QuaFault


class Nothing:
    def __init__(self):
        self.played = []

    def play(self, played):
        self.played.append(played)

    def sense(self, element, start, cycles, slices):
        return [0.001 * (index + 1) for index in range(slices)]


@pytest.fixture
def interpret(qua_config):
    QuantumMachinesManager.set_capabilities_offline(QopCaps.qop2_caps())
    config = load_config(qua_config)

    def run(write):
        wiring = Nothing()
        with qua.program() as program:
            stream = qua.declare_output_stream()
            write(lambda value: qua.save(value, stream))
        processor = Processor(program.qua_program, config, wiring, [0, 0])
        processor.run()
        return [value for saved in processor.saved.values() for value in saved], wiring.played

    return run


@pytest.mark.slow
def test_integers_wrap_as_numpys_32_bits_do():
    with qua.program() as program:
        pair, result = qua.declare_input_stream("client", "in", int, size=2), qua.declare(int)
        stream, a, b = qua.declare_output_stream(), pair[0], pair[1]
        with qua.infinite_loop_():
            qua.receive_from_stream(pair)
            for value in (a + b, a - b, a * b, a & b, a | b, a ^ b, a << (b & 31)):
                qua.assign(result, value)
                qua.save(result, stream)
    processor = Processor(program.qua_program, QuaConfig(), Nothing(), [0, 0])

    @given(st.lists(st.integers(-(2**31), 2**31 - 1), min_size=2, max_size=2))
    def check(values):
        processor.inputs["input_stream_in"] += values
        processor.run()
        a, b = np.array(values, np.int32).reshape(2, 1)
        expected = np.concatenate([a + b, a - b, a * b, a & b, a | b, a ^ b, a << (b & 31)])
        assert list(processor.saved["r1"][-7:]) == expected.tolist()

    check()


def test_a_fixed_has_28_bits_after_the_point_and_wraps_at_8(interpret):
    def write(save):
        x = qua.declare(qua.fixed, value=7.5)
        for value in (lambda: x + 1.0, lambda: x * 0.5, lambda: qua.Cast.mul_fixed_by_int(x, -2)):
            qua.assign(x, value())
            save(x)

    assert [value / 2**28 for value in interpret(write)[0]] == [-7.5, -3.75, 7.5]


@pytest.mark.parametrize(
    ("slip", "reason"),
    [
        (lambda x: qua.assign(x, (x - 1) >> 1), "negative"),
        (lambda x: qua.assign(x, x << (x + 32)), "shift by 32"),
        (lambda x: qua.assign(x, qua.Util.cond(x == 0, 1, (x - 1) >> 1)), "negative"),
        (lambda x: qua.assign(x, x + (x > 0)), "type bool"),
        (lambda x: qua.assign(x, 2**31), "does not fit"),
        (lambda x: qua.assign(x, 0.5), "does not fit"),
        (lambda x: qua.assign(x, qua.declare(int, size=3)[x + 3]), "outside an array"),
        (lambda x: qua.wait(x + 3, "qubit"), "under the least"),
        (lambda x: qua.play("missing", "qubit"), "no operation"),
        (lambda x: qua.play("x90", "nobody"), "no element"),
        (lambda x: qua.play("x90", "qubit", amplitude_scale=2.0), "scale"),
        (lambda x: qua.update_frequency("qubit", x + 600_000_000), "beyond 500 MHz"),
        (lambda x: [qua.play("load", "plunger") for _ in range(130)], "built up"),
        (lambda x: qua.pause(), "not modelled"),
    ],
)
def test_it_refuses_what_the_sdk_lets_through(interpret, slip, reason):
    with pytest.raises(QuaFault, match=reason):
        interpret(lambda save: slip(qua.declare(int)))


def test_elements_run_side_by_side_until_they_are_aligned(interpret):
    def write(save):
        qua.play("load", "plunger")
        qua.play("x90", "qubit")
        qua.align("qubit", "plunger")
        qua.wait(10, "qubit")
        qua.play("x90", "qubit")

    assert [played.start for played in interpret(write)[1]] == [0, 0, 10_000 // 4 + 10]


def test_demodulation_scales_as_the_manual_says(interpret):
    """Volts times ns, over 4096, and half of that for a tone."""

    def write(save):
        whole, parts = qua.declare(qua.fixed), qua.declare(qua.fixed, size=2)
        qua.measure("read", "sensor", qua.integration.full("cos", whole, "out1"))
        qua.measure("read", "sensor", qua.demod.sliced("cos", parts, 6250, "out1"))
        for value in (whole, parts[0], parts[1]):
            save(value)

    expected = np.array([0.001 * 50_000, 0.001 * 25_000 / 2, 0.002 * 25_000 / 2]) / 4096
    assert np.array(interpret(write)[0]) / 2**28 == pytest.approx(expected)
