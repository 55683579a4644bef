"""Run the examples of the README and of each docs page, and follow their links."""

import ast
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from atm_tracker import load_config

pytestmark = pytest.mark.slow

REPO = Path(__file__).parents[1]
PAGES = [REPO / "README.md", *sorted(REPO.glob("docs/*.md"))]
RUN, SHOWN = ("python", "sh", "toml"), ("text", "c", "yaml", "{toctree}", "{eval-rst}")
each_page = pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)


@each_page
def test_the_examples_run(path, cli, tmp_path):
    for folder in ("configs", "examples"):
        shutil.copytree(REPO / folder, tmp_path / folder)
    blocks = re.findall(r"^```([^\n]*)\n(.*?)^```$", path.read_text("utf-8"), re.S | re.M)
    names = {}
    for number, (kind, code) in enumerate(blocks):
        assert kind in (*RUN, *SHOWN) or kind.endswith(" no-run")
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
def test_the_links_lead_somewhere(path):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", path.read_text("utf-8")):
        assert (path.parent / target).exists(), target


def test_each_message_under_troubleshooting_is_one_that_the_product_gives():
    files = [path for top in ("tracker", "drivers") for path in (REPO / top).rglob("*.py")]
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    text = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    cells = re.findall(
        r"^\| (`.*?`) \|", (REPO / "docs/troubleshooting.md").read_text("utf-8"), re.M
    )
    messages = [message for cell in cells for message in re.findall("`(.*?)`", cell)]
    assert len(messages) > 20
    assert [message for message in messages if message not in text] == []


def test_the_site_builds_and_is_searchable_with_no_network(tmp_path, page):
    """Sphinx also fails for a page that the index does not list, and for a dead anchor."""
    command = ["-m", "sphinx", "--quiet", "--fail-on-warning", REPO / "docs", tmp_path / "site"]
    built = subprocess.run([sys.executable, *command], capture_output=True, text=True, timeout=280)
    assert built.returncode == 0, built.stderr
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto((tmp_path / "site/search.html").as_uri() + "?q=retrack")
    page.get_by_role("link", name="atm_tracker.Tracker.retrack", exact=True).wait_for()
    assert all(url.startswith(("file:", "data:")) for url in asked)
