from contextlib import ExitStack, closing
from dataclasses import replace

import pytest

from atm_drivers.qblox.plan import plan_qubit
from atm_drivers.qblox.programs import Programs
from atm_drivers.twins.qblox.backend import backend_on
from atm_drivers.twins.qblox.cluster import ClusterTwin
from atm_tracker import load_config
from atm_tracker.backends.seam import Options
from atm_tracker.control.build import build_controller

ELZERMAN = {
    "readout.kind": "elzerman",
    "readout.sample_period": "10 us",
    "readout.window": ["0 us", "400 us"],
    "loop.shot_rate": "2 kHz",
}


@pytest.fixture
def elzerman():
    return dict(ELZERMAN)


@pytest.fixture
def lab(repo):
    """The shipped config with these keys changed. Fewer steps and bins make it cheaper."""
    cheap = {"pulse": {}, "qblox.step": "48 ns", "qblox.block": "0.2 s", "backend.retries": 0}
    return lambda keys=(): load_config(repo / "configs/qblox.toml").replace(cheap | dict(keys))


@pytest.fixture
def programs(lab):
    """`steps` cuts the probe short, for tests of the rule alone."""

    def build(keys=(), rule=None, steps=None, **changes):
        plan = plan_qubit(config := lab(keys))
        if steps:
            plan = replace(plan, pulse=replace(plan.pulse, levels=plan.pulse.levels[-steps:] + 1j))
        return Programs(replace(plan, **changes), build_controller(config, plan.grid, rule))

    return build


@pytest.fixture
def dry(lab):
    """A loaded back end on its twin, with `.twin` and `.play(shots)`, which returns the blocks."""
    with ExitStack() as stack:

        def start(keys=(), load=True):
            config = lab(keys)
            twin = ClusterTwin([config], Options(1))
            backend = stack.enter_context(closing(backend_on(config, twin)))
            backend.twin = twin
            backend.controller = controller = build_controller(config, backend.grid)

            def play(shots):
                state = controller.start(backend.grid.to_carrier(config.loop.carrier_hz))
                blocks = []
                while (left := shots - sum(map(len, blocks))) > 0:
                    block, state = backend.run(controller, state, left)
                    blocks += [block] if len(block) else []
                return blocks

            backend.play = play
            if load:
                backend.load(controller)
            return backend

        yield start
