"""Run the examples of the README and of each docs page, and follow their links."""

import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

from atm_tracker import load_config

REPO = Path(__file__).parents[1]
PAGES = [REPO / "README.md", *sorted(REPO.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_the_examples_run(page, cli, tmp_path):
    for folder in ("configs", "examples"):
        shutil.copytree(REPO / folder, tmp_path / folder)
    blocks = re.findall(r"^```([^\n]*)\n(.*?)^```$", page.read_text("utf-8"), re.S | re.M)
    names = {}
    for number, (kind, code) in enumerate(blocks):
        assert kind in ("python", "sh", "toml", "text", "c", "yaml") or kind.endswith(" no-run")
        if kind == "python":  # from a file, since a rule's source has to be readable
            (script := tmp_path / f"example_{number}.py").write_text(code, "utf-8")
            names = runpy.run_path(str(script), names)
        elif kind == "toml":
            load_config(tomllib.loads(code))
        elif kind == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("atm-tracker "):
                    result = cli(*shlex.split(line, comments=True)[1:])
                    assert result.code == 0, f"{line}\n{result.err}"


@each_page
def test_the_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
