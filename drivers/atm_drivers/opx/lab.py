"""The lab's own part of a shot: its QUA config, and how it initialises and reads the qubit."""

import inspect
import runpy
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from atm_drivers.opx.config import OpxSection
from atm_drivers.opx.drive import QuaConfig
from atm_tracker.driver_api import Config, InputError


@dataclass(frozen=True)
class Lab:
    """Each function writes QUA. Where one is None, `[opx]` and `[readout]` say what to play."""

    config: QuaConfig | None = None
    initialize: Callable[[], object] | None = None
    during_probe: Callable[[int], object] | None = None
    """It is given the probe's length in cycles, and starts together with it."""
    read: Callable[[], Any] | None = None
    """Returns a QUA bool: whether the spin flipped."""
    finish: Callable[[], object] | None = None

    def updated(self, given: "Lab") -> "Lab":
        """With all that `given` has in the place of its own."""
        return replace(self, **{name: v for name, v in vars(given).items() if v is not None})

    def of(self, qubit: str, *, required: bool) -> "Lab":
        """Each function that has the argument `qubit` is given this name."""
        bound: dict[str, Any] = {}
        for name, step in vars(self).items():
            if callable(step) and "qubit" in inspect.signature(step).parameters:
                bound[name] = partial(step, qubit=qubit)
            elif callable(step) and required:
                raise InputError(
                    f"opx.file: with several qubits, {name}() needs the argument qubit."
                )
        return replace(self, **bound)

    def require_config(self) -> QuaConfig:
        if not isinstance(self.config, dict):
            raise InputError("opx.file: name a Python file that defines `config`, the QUA config.")
        return self.config


def load_lab(config: Config) -> Lab:
    """Run `opx.file`, and take the names of `Lab` from it. It may import its neighbours."""
    if (file := config.section(OpxSection).file) is None:
        return Lab()
    sys.path.insert(0, folder := str(file.parent))
    try:
        with redirect_stdout(sys.stderr):
            names = runpy.run_path(str(file))
    except (Exception, SystemExit) as error:
        raise InputError(f"opx.file: {file} failed to load: {error!r}") from error
    finally:
        sys.path.remove(folder)
    return Lab(**{field.name: names[field.name] for field in fields(Lab) if field.name in names})
