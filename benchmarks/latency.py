"""The host's work between a bit and the next carrier, against a bare loop around the same rule.

The service records, and two subscribers in other processes read every shot.
"""

import multiprocessing
import random
import tempfile
import time
from contextlib import suppress

import numpy as np

from atm_tracker import Client, Grid, OneShotBackend, Service, ServiceError, load_config
from atm_tracker.control.build import build_controller

SHOTS = 100_000
ANY_PORT = {f"stream.{key}": "tcp://127.0.0.1:*" for key in ("publish", "control")}


class Instant(OneShotBackend):
    """An ideal qubit at 18 GHz that takes 50 µs a shot, and times what happens in between."""

    def __init__(self, grid):
        super().__init__(grid)
        self.waits_ns, self.read_ns, self.carrier_hz = [], 0, 18e9

    def load(self, controller):
        pass

    def set_carrier(self, frequency_hz):
        self.waits_ns.append(time.perf_counter_ns() - self.read_ns)
        self.carrier_hz = frequency_hz

    def play(self, probe):
        below = 0.5 + (self.carrier_hz - 18e9) / 73e3
        self.bit = int(random.random() < below) ^ probe
        time.sleep(50e-6)

    def read(self):
        self.read_ns = time.perf_counter_ns()
        return self.bit


def subscribe(address):
    with suppress(ServiceError):
        for _ in Client(address).stream(timeout_s=1):
            pass


def served(config, grid):
    backend = Instant(grid)
    with tempfile.TemporaryDirectory() as out, Service(config, out=out, backend=backend) as service:
        spawn = multiprocessing.get_context("spawn")
        readers = [spawn.Process(target=subscribe, args=(service.control_address,)) for _ in "ab"]
        for reader in readers:
            reader.start()
        time.sleep(3)
        backend.waits_ns.clear()
        while len(backend.waits_ns) < SHOTS:
            time.sleep(0.2)
        assert service.tracker.status.state == "locked"
    for reader in readers:
        reader.join()
    return np.array(backend.waits_ns) / 1e3


def bare(config, grid):
    backend, controller = Instant(grid), build_controller(config, grid)
    rule, registers, settings = controller.rule.function, controller.registers, controller.settings
    carrier_hz, scout = 18e9, controller.scout
    for _ in range(SHOTS):
        backend.play(1)
        step, *registers = rule(backend.read(), *registers, *settings)
        carrier_hz += step
        backend.set_carrier(carrier_hz if scout is None else carrier_hz + registers[scout])
    return np.array(backend.waits_ns) / 1e3


if __name__ == "__main__":
    for kind in ("fixed", "auto"):
        config = load_config({"controller": {"kind": kind}}, ANY_PORT)
        floor_us = np.median(bare(config, Grid.around(config.loop)))
        median, p99, p999 = np.percentile(served(config, Grid.around(config.loop)), [50, 99, 99.9])
        print(
            f"{kind}: bare {floor_us:.2f} us; served {median:.2f} us, p99 {p99:.1f}, "
            f"p99.9 {p999:.0f}; ratio {median / floor_us:.2f} (target: at most 5)"
        )
