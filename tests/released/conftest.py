"""Each file in releases/ is a release. surface.py says how to add one."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

HERE = Path(__file__).parent


@pytest.fixture(
    scope="session", params=sorted(HERE.glob("releases/*.json")), ids=lambda path: path.stem
)
def release(request):
    """The commit, and the lists that surface.py made of it."""
    return SimpleNamespace(commit=request.param.stem, **json.loads(request.param.read_bytes()))


@pytest.fixture(scope="session")
def tree(release, repo, tmp_path_factory):
    if not (repo / ".git").exists():
        pytest.skip("this is no git checkout")
    unpack = runpy.run_path(str(HERE / "history.py"))["Tree"]
    return unpack(release.commit, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def surface():
    return SimpleNamespace(**runpy.run_path(str(HERE / "surface.py")))
