"""The command's entry point. A subcommand is imported only when it is called."""

import io
import os
import re
import sys
from collections.abc import Sequence
from importlib.metadata import version

from cyclopts import App, CycloptsError

from atm_tracker.base.errors import BackendError, InputError, RuleError, ServiceError, nearest
from atm_tracker.base.plugins import plugins

# Name, module and help, in the order shown. Those with no module come from an entry point.
_COMMANDS = (
    ("plan", None, "Write a whole config from a device's figures."),
    ("run", "run", "Track a qubit and record every shot."),
    ("serve", "serve", "Track until stopped, with ZMQ streams and commands."),
    ("ctl", "ctl", "Send a command to a running service."),
    ("monitor", "monitor", "Watch a running service in a browser."),
    ("keys", "keys", "Make the CURVE keys for commands from another computer."),
    ("selftest", "selftest", "Try the instruments step by step, with no qubit."),
    ("calibrate", "calibrate", "Measure the resonance, the readout and the sideband's sign."),
    ("tune", None, "Measure the qubit, and write its config again, tuned."),
    ("threshold", None, "Find a sensor's readout threshold and error rates."),
    ("waveform", "pulse", "Write the pulse as IQ samples."),
    ("response", "pulse", "Compute the pulse's flip probability against detuning."),
    ("design", "design", "Design a pulse from requirements."),
    ("compile", "compile", "Write and check the program for the config's sequencer."),
    ("analyze", "analyze", "Write a run's noise report."),
    ("export", "export", "Write a run as HDF5 or CSV."),
    ("reproduce", None, "Recompute the ATM paper's figures and claims."),
    ("compare", None, "Run controllers side by side on identical noise."),
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit 0 on success, 2 on bad input, 1 on a failed run."""
    # Our matrices are small. OpenBLAS's threads would only spin, and take a core from the loop.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Windows pipes are not UTF-8.
    try:
        app, words = _app(), _join_negatives(sys.argv[1:] if arguments is None else arguments)
        names = [name for name in app if not name.startswith("-")]
        # cyclopts would import every subcommand to answer this.
        if words and not words[0].startswith("-") and words[0] not in names:
            raise InputError(f"{words[0]!r} is no command. {nearest(words[0], names)}")
        app(words, exit_on_error=False)
    except CycloptsError:
        return 2
    except KeyboardInterrupt:
        return 130
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    except (BackendError, RuleError, ServiceError, OSError) as error:
        print(error, file=sys.stderr)
        return 1
    return 0


def _join_negatives(arguments: Sequence[str]) -> list[str]:
    """Attach a value such as "-6 dB" to its option, so that it is not taken for one."""
    words: list[str] = []
    for word in arguments:
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-[\d.]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _app() -> App:
    app = App(
        name="atm-tracker",
        help="Track a qubit's frequency with the ATM pulse.",
        version=lambda: version("atm-tracker"),
        result_action="return_value",
    )
    plugged = {name: point.value for name, point in plugins("commands").items()}
    for place, (name, module, text) in enumerate(_COMMANDS):
        if target := f"atm_tracker.cli.{module}:{name}" if module else plugged.pop(name, None):
            app.command(target, name=name, help=text, sort_key=place)
    for name, target in plugged.items():
        app.command(target, name=name)
    return app
