"""Install as a user would, outside the checkout, and run with no config."""

import json
import os
import site
import subprocess
import sys
import venv

import pytest

import atm_tracker


def call(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command_runs_with_no_config(repo, tmp_path, source):
    if source == "wheel":
        call(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", repo)
        target = next(tmp_path.glob("dist/*.whl"))
    elif (repo / ".git").exists():
        target = f"git+{repo.as_uri()}"
    else:
        pytest.skip("this is no git checkout")
    venv.create(tmp_path / "env", symlinks=os.name != "nt")
    scripts = tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin")
    python = scripts / "python"
    call(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", target)
    # Lend it our dependencies. A folder named in a .pth file comes last, and its own .pth files,
    # one of which points at the checkout, are not read.
    packages = call(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip()
    (tmp_path / packages / "lent.pth").write_text("\n".join(site.getsitepackages()))
    assert packages in call(python, "-c", "import atm_sim; print(atm_sim.__file__)", cwd=tmp_path)
    said = json.loads(call(scripts / "atm-tracker", "run", "--json", cwd=tmp_path))
    assert said["locked_fraction"] > 0.95
    assert (tmp_path / said["plot"]).is_file()


def test_every_public_name_loads():
    assert [
        getattr(atm_tracker, name).__name__ for name in atm_tracker.__all__
    ] == atm_tracker.__all__
