"""The qubits to compare on: the built-in scenarios, a config's own, or a recorded run's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from atm_sim.compare.schedule import Schedule, percent
from atm_sim.config import SimSection, Walk
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.base.units import hz
from atm_tracker.config import Config
from atm_tracker.config.loading import ConfigSource, load_config
from atm_tracker.pulses.edge import measure_edge
from atm_tracker.record.reader import Record

Table = dict[str, Any]


def _walk(step: str) -> Table:
    return {"kind": "walk", "step": step}


def _jumps(amplitude: str, rate: str) -> Table:
    return {"kind": "telegraph", "amplitude": amplitude, "rate": rate}


def _tone(amplitude: str, frequency: str) -> Table:
    return {"kind": "tone", "amplitude": amplitude, "frequency": frequency}


_MAINS = _tone("100 kHz", "50 Hz") | {
    "wander": "20 mHz",
    "wander_time": "10 s",
    "harmonics": [{"order": 3, "amplitude": "30 kHz"}, {"order": 5, "amplitude": "10 kHz"}],
}
BUILT_IN: dict[str, Table] = {
    "slow-walk": {"noise": [_walk("0.5 kHz")]},
    "walk": {"noise": [_walk("2 kHz")]},
    "fast-walk": {"noise": [_walk("8 kHz")]},
    "pink": {"noise": [{"kind": "pink", "asd": "10 kHz/rtHz"}]},
    "tones": {"noise": [_tone("500 kHz", "12 Hz"), _tone("5 kHz", "1 kHz")]},
    "mains": {"noise": [{"kind": "pink", "asd": "2 kHz/rtHz"}, _MAINS]},
    "rare-jumps": {"noise": [_walk("2 kHz"), _jumps("400 kHz", "0.5 /s")]},
    "frequent-jumps": {"noise": [_walk("2 kHz"), _jumps("400 kHz", "5 /s")]},
    "small-jumps": {"noise": [_walk("1 kHz"), _jumps("170 kHz", "2 /s")]},
    "large-jumps": {"noise": [_walk("1 kHz"), _jumps("750 kHz", "1 /s")]},
    "dephasing": {"noise": [_walk("2 kHz")], "t2": "50 us"},
    "poor-readout": {"noise": [_walk("2 kHz")], "false_up": 0.05, "false_down": 0.3},
    "strong-drive": {"noise": [_walk("2 kHz")], "drive_error": "6 dB"},
    "weak-drive": {"noise": [_walk("2 kHz")], "drive_error": "-6 dB"},
    # No default of any controller was chosen on these two. Keep it so.
    "brisk-walk": {"noise": [_walk("4 kHz")]},
    "weak-pink": {"noise": [{"kind": "pink", "asd": "2 kHz/rtHz"}]},
}


@dataclass(frozen=True, eq=False)
class Scenario:
    """A config as plain data, so that it can be sent to another process."""

    name: str
    table: Table
    recorded_hz: Floats | None = None
    """The Larmor frequency at each shot, in place of the noise under `[sim]`."""
    note: str = ""
    schedule: Schedule | None = None
    """Without one, every shot is the tracker's."""

    def in_turns(self, schedule: Schedule) -> "Scenario":
        if self.recorded_hz is not None:
            raise InputError(
                "share: turns need far more noise than a run holds. Fit a config to it with "
                "`analyze`, and compare on that."
            )
        turns = schedule.turns(load_config(self.table))
        note = f"At the user's shots, with the forecast. {turns}."
        name = f"{self.name} at {percent(schedule.share)}"
        return replace(self, name=name, note=note, schedule=schedule)

    def kalman_limit_hz(self) -> float | None:
        """The least rms error that ATM probes allow on a random walk. None for other noise."""
        config = load_config(self.table)
        sim = config.section(SimSection)
        steps_hz = [noise.step_hz for noise in sim.noise if isinstance(noise, Walk)]
        if self.schedule or not steps_hz or len(steps_hz) < len(sim.noise):
            return None
        edge = measure_edge(
            config.pulse.probe(), t1_s=sim.t1_s, t2_s=sim.t2_s, drive_error_db=sim.drive_error_db
        )
        contrast, bias = 1 - sim.false_up - sim.false_down, sim.false_up - sim.false_down
        shot = (1 - bias**2) * (edge.sensitivity_hz / (2 * contrast)) ** 2
        drift = sum(step_hz**2 for step_hz in steps_hz)
        return float(np.sqrt((drift + np.sqrt(drift**2 + 4 * drift * shot)) / 2))


def widest_band(carrier_hz: float, step_hz: float) -> list[str]:
    """A `loop.band` for a fast walk, which would leave the usual one in a long run."""
    half_hz = min(5e8 * step_hz, 0.9 * carrier_hz)
    return [hz(carrier_hz + side * half_hz, None) for side in (-1, 1)]


def built_in(config: Config, names: Sequence[str]) -> list[Scenario]:
    """These scenarios' noise on the pulse, the loop and the qubit of `config`."""
    table = _simulated(config)
    band = widest_band(config.loop.carrier_hz, config.loop.resolution_hz or 1)
    table["loop"] = table["loop"] | {"band": band}
    return [Scenario(name, table | {"sim": table["sim"] | BUILT_IN[name]}) for name in names]


def configured(config: Config) -> Scenario:
    if not config.section(SimSection).noise:
        raise InputError(
            "sim.noise: the config has no noise to track. Add a [[sim.noise]] entry, name some "
            "with --scenarios, or give the folder of a recorded run."
        )
    return Scenario(config.qubit.name, _simulated(config))


def recorded_config(folder: Path, overrides: Mapping[str, Any]) -> Config:
    """A run's pulse, loop and qubit. Its instruments and its rule's file need not exist here."""
    info = Record(folder).info
    table = {name: dict(info.config.get(name, {})) for name in ("qubit", "pulse", "loop", "sim")}
    table["loop"].setdefault("resolution", hz(max(info.grid.step_hz, 1), None))
    table["sim"].pop("noise", None)
    known = info.config.get("controller", {})
    for key in known.keys() & {"false_up", "false_down", "t2"}:
        table["sim"].setdefault(key, known[key])
    return load_config(table, overrides)


def recorded(folder: Path, config: Config, shots: int) -> Scenario:
    """Up to `shots` shots of a run's frequency, from its first lock."""
    record, skipped = Record(folder), 0
    for chunk in record.chunks():
        if chunk.locked.any():
            skipped += int(chunk.locked.argmax())
            break
        skipped += len(chunk)
    else:
        raise InputError(f"{folder}: the run never locked, so it shows nothing of the qubit.")
    run, sim = record.read(skipped, skipped + shots), config.section(SimSection)
    if run.larmor_hz is not None:
        note = "The truth is the recorded Larmor frequency of the simulated qubit."
        return Scenario(config.qubit.name, _simulated(config), run.larmor_hz, note)
    last_locked = np.maximum.accumulate(np.where(run.locked, np.arange(len(run)), 0))
    note = (
        "A real qubit has no known truth, so the recorded carrier stands in for it. That lacks "
        "the noise that was too fast to track, and rounds off jumps. The readout errors are taken "
        f"as {sim.false_up:g} and {sim.false_down:g} (sim.false_up, sim.false_down)."
    )
    if run.info.rule or run.info.config.get("controller", {}).get("kind") not in ("auto", "bayes"):
        note += " The steps of this run's controller count as noise: record with auto instead."
    return Scenario(config.qubit.name, _simulated(config), run.carrier_hz[last_locked], note)


def load_source(source: ConfigSource, overrides: Mapping[str, Any]) -> tuple[Config, Path | None]:
    """The config, and the folder if `source` is a recorded run."""
    if isinstance(source, str | Path) and Path(source).is_dir():
        return recorded_config(Path(source), overrides), Path(source)
    return load_config({} if source is None else source, overrides), None


def _simulated(config: Config) -> Table:
    """The config on the fast simulator, with sound wiring and no instruments."""
    resolved = config.resolved()
    sim = config.section(SimSection).model_dump(mode="json", by_alias=True, exclude_none=True)
    if sim["false_up"] + sim["false_down"] >= 1:
        raise InputError("sim.false_up and sim.false_down: their sum must be below 1.")
    sound = {"mode": "fast", "inverted_readout": False, "swapped_sideband": False}
    kept = {name: resolved[name] for name in ("pulse", "loop", "controller", "lock")}
    return kept | {"sim": sim | sound}
