"""A commit from git's history, unpacked so that it can be read and run."""

import io
import os
import shutil
import subprocess
import tomllib
import zipfile
from pathlib import Path

REPO = Path(__file__).resolve().parents[2]


class Tree:
    """A Python started with `environment` runs this commit, with the commit's own plug-ins."""

    def __init__(self, commit, folder):
        self.root = folder / commit
        command = ["git", "-C", REPO, "archive", "--format=zip", commit]
        done = subprocess.run(command, capture_output=True, timeout=120)
        assert not done.returncode, f"{commit} is missing. Try git fetch --unshallow --tags."
        zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(self.root)
        command = ["git", "-C", REPO, "rev-list", "--count", commit]
        self.commits = int(subprocess.check_output(command, timeout=120))
        table = tomllib.loads((self.root / "pyproject.toml").read_text("utf-8"))
        packages = table["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
        self.sources = [(self.root / package).parent for package in packages]
        _register(table["project"], self.sources[0])
        self.environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, self.sources))}

    def copy_inputs(self, folder):
        for name in ("configs", "examples"):
            shutil.copytree(self.root / name, folder / name)


def _register(project, folder):
    """The first distribution of a name on the path hides the installed one."""
    (info := folder / f"atm_tracker-{project['version']}.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    lines = []
    for group, points in project["entry-points"].items():
        lines += [f"[{group}]", *(f"{name} = {target}" for name, target in points.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
