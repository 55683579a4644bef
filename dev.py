"""Set up and run atm-tracker from a clone, with nothing but Python 3.11 or newer.

    python dev.py demo    track a simulated qubit, and save the record and a plot
    python dev.py live    start the demo as a service, with its live view
    python dev.py test    run the tests, or with --quick a minute of them; the rest goes to pytest
    python dev.py docs    build the manual as a site that works offline, in site/
    python dev.py lint    run ruff, mypy and import-linter

Each makes the virtual environment .venv if need be, and installs what it needs into it.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(BIN / "python")
TASKS = {
    "demo": ("", [[PYTHON, "-m", "atm_tracker", "run", "--seed", "1"]]),
    "live": ("[monitor]", [[PYTHON, "-m", "atm_tracker", "serve", "--monitor"]]),
    "test": ("[dev]", [[PYTHON, "-m", "pytest", "-n", "auto", "--maxprocesses", "4"]]),
    "docs": ("[docs]", [[PYTHON, "-m", "sphinx", "--quiet", "--fail-on-warning", "docs", "site"]]),
    "lint": (
        "[dev]",
        [
            [PYTHON, "-m", "ruff", "check"],
            [PYTHON, "-m", "ruff", "format", "--check"],
            [PYTHON, "-m", "mypy"],
            [str(BIN / "lint-imports"), "--no-cache"],
        ],
    ),
}


def call(command: list[str]) -> int:
    with subprocess.Popen(command, cwd=ROOT) as process:
        while True:
            try:
                return process.wait()
            except KeyboardInterrupt:
                pass  # The child got the Ctrl-C too, and needs a moment to close its record.


def install(extra: str) -> None:
    """Install once for each state of pyproject.toml, so that later calls work offline."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()[:12]
    stamps = [VENV / f"installed-{digest}{name}" for name in (extra, "[dev]")]
    if any(stamp.exists() for stamp in stamps):
        return
    print(f"Installing atm-tracker{extra} into .venv. This takes a minute or two.", file=sys.stderr)
    if not any(BIN.glob("pip*")):
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    if call([PYTHON, "-m", "pip", "install", "--quiet", "--editable", f".{extra}"]):
        sys.exit("The installation failed. For a PC without internet, see docs/install.md.")
    stamps[0].touch()


def main() -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"atm-tracker needs Python 3.11 or newer, and this is {sys.version.split()[0]}.")
    task, *arguments = sys.argv[1:] or [""]
    if task not in TASKS:
        print(__doc__, file=sys.stderr)
        return 0 if task in ("-h", "--help") else 2
    extra, commands = TASKS[task]
    install(extra)
    codes = [call(command + arguments) for command in commands]
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main())
