"""A release's documented examples, its examples/ and its configs still run.

What today's docs or examples/ hold unchanged is run by their own tests, and not again here.
Nor is what an older release holds.
"""

import re
import runpy
import shlex
import sys
import tomllib

import pytest

from atm_tracker import Tracker, TrackerGroup, load_config


def pages(root):
    return [root / "README.md", *sorted(root.glob("docs/**/*.md"))]


def texts(roots, pattern):
    return {path.read_text("utf-8") for root in roots for path in root.glob(pattern)}


def steps_of(page):
    """The kind and text of each block of Python or TOML, and of each line of our command."""
    for kind, code in re.findall(r"^```([^\n]*)\n(.*?)^```$", page.read_text("utf-8"), re.S | re.M):
        if kind == "sh":
            lines = code.replace("\\\n", " ").splitlines()
            words = [shlex.split(line, comments=True) for line in lines]
            yield from (
                (kind, shlex.join(line[1:])) for line in words if line[:1] == ["atm-tracker"]
            )
        elif kind in ("python", "toml"):
            yield kind, code


def still_to_run(steps, current):
    """The steps that today's docs lack, and the earlier ones whose names or files they may need."""
    chosen = []
    for kind, code in reversed(steps):
        later = [text for other, text in chosen if other != "toml"]
        outputs = re.findall(r"--out (\S+)", code)
        needed = any(kind == "python" or any(out in text for out in outputs) for text in later)
        if needed or (kind, code) not in current:
            chosen.insert(0, (kind, code))
    return chosen


def run_steps(steps, cli, folder):
    names = {}
    for number, (kind, code) in enumerate(steps):
        if kind == "python":
            (script := folder / f"released_{number}.py").write_text(code, "utf-8")
            names = runpy.run_path(str(script), names)
        elif kind == "toml":
            load_config(tomllib.loads(code))
        else:
            result = cli(*shlex.split(code))
            assert result.code == 0, f"atm-tracker {code}\n{result.err}"


@pytest.mark.slow
def test_the_documented_examples_run(tree, older, repo, cli, tmp_path, monkeypatch, subtests):
    current = {step for root in (repo, *older) for page in pages(root) for step in steps_of(page)}
    assert len([step for page in pages(tree.root) for step in steps_of(page)]) > 30
    for page in pages(tree.root):
        with subtests.test(page.name):
            tree.copy_inputs(folder := tmp_path / page.stem)
            monkeypatch.chdir(folder)
            run_steps(still_to_run(list(steps_of(page)), current), cli, folder)


@pytest.mark.slow
def test_the_example_scripts_run(tree, older, repo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    current = texts([repo, *older], "examples/*.py")
    scripts = sorted(tree.root.glob("examples/*.py"))
    assert scripts
    for script in scripts:
        monkeypatch.setattr(sys, "argv", [str(script)])
        changed = script.read_text("utf-8") not in current
        runpy.run_path(str(script), run_name="__main__" if changed else "only_its_imports")


def lock(path):
    if not load_config(path).qubits:
        with Tracker(path, seed=1, dry_run=True) as tracker:
            assert any(now.state == "locked" for now in tracker.blocks(5000)), tracker.status.reason
        return
    with TrackerGroup(path, seed=1, dry_run=True) as group:
        for _ in range(10):
            group.run(500)
            reasons = [
                one.status.reason for one in group.trackers.values() if not one.status.locked_shots
            ]
            if not reasons:
                return
    pytest.fail("\n".join(reasons))


@pytest.mark.slow
def test_the_shipped_configs_lock(tree, older, subtests):
    configs, seen = sorted(tree.root.glob("configs/**/*.toml")), texts(older, "configs/**/*.toml")
    assert configs
    for path in configs:
        if path.read_text("utf-8") not in seen:
            with subtests.test(path.name):
                lock(path)


def test_a_step_that_left_the_docs_runs_with_what_it_needs():
    record, other, gone = ("sh", "run --out a"), ("sh", "run --out b"), ("sh", "analyze a")
    assert still_to_run([record, other, gone, other], {record, other}) == [record, gone]
    assert still_to_run([record, other], {record, other}) == []


@pytest.mark.parametrize(
    "step",
    [("sh", "run --gone"), ("python", "from atm_sim.qubit import Gone"), ("toml", "loop.gone = 1")],
)
def test_an_example_that_broke_is_caught(step, cli, tmp_path):
    with pytest.raises(Exception, match=r"(?i)gone"):
        run_steps(still_to_run([step], set()), cli, tmp_path)
