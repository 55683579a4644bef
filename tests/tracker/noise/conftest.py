import runpy
from types import SimpleNamespace

import pytest

from atm_tracker import load_config


@pytest.fixture(scope="session")
def device(repo):
    return load_config(repo / "configs/tutorial.toml")


@pytest.fixture(scope="session")
def study(repo):
    """The benchmark's way to take turns and to compare with the truth."""
    return SimpleNamespace(**runpy.run_path(str(repo / "benchmarks/forecast.py")))
