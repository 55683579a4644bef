"""Each file in releases/ is a release. surface.py says how to add one."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

HERE = Path(__file__).parent
RELEASES = {
    path.stem: SimpleNamespace(commit=path.stem, **json.loads(path.read_bytes()))
    for path in sorted(HERE.glob("releases/*.json"))
}


@pytest.fixture(scope="session")
def releases():
    """By commit, the lists that surface.py made of it."""
    return RELEASES


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    return RELEASES[request.param]


@pytest.fixture(scope="session")
def trees(repo, tmp_path_factory):
    """By commit, the oldest first."""
    if not (repo / ".git").exists():
        pytest.skip("this is no git checkout")
    unpack = runpy.run_path(str(HERE / "history.py"))["Tree"]
    found = {commit: unpack(commit, tmp_path_factory.mktemp("release")) for commit in RELEASES}
    return dict(sorted(found.items(), key=lambda item: item[1].commits))


@pytest.fixture(scope="session")
def tree(release, trees):
    return trees[release.commit]


@pytest.fixture(scope="session")
def older(tree, trees):
    """The folders of the releases before this one."""
    return [other.root for other in trees.values() if other.commits < tree.commits]


@pytest.fixture(scope="session")
def newest(trees):
    """The last release and its tree, for the tests that show that a check can fail."""
    commit = list(trees)[-1]
    return RELEASES[commit], trees[commit]


@pytest.fixture(scope="session")
def surface():
    return SimpleNamespace(**runpy.run_path(str(HERE / "surface.py")))
