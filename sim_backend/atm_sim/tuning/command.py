"""`plan` and `tune`."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter
from rich.console import Console

from atm_sim.compare.schedule import parse_schedule
from atm_sim.tuning import planner, tuner
from atm_sim.tuning.device import Device
from atm_sim.tuning.results import Tuning
from atm_sim.tuning.writing import rewrite
from atm_tracker.base.errors import BackendError, InputError
from atm_tracker.base.units import parse_option
from atm_tracker.cli.common import (
    AsJson,
    ConfigPath,
    DryRun,
    Overrides,
    Qubit,
    Seed,
    Switch,
    configured,
)
from atm_tracker.config.loading import DEMO, MAX_BYTES
from atm_tracker.files.outputs import check_new, create
from atm_tracker.files.text import read_text

Pairs = Annotated[tuple[str, ...], Parameter(negative=(), show_default=False, json_list=False)]


def plan(
    *,
    frequency: str,
    t2_star: Annotated[str, Parameter(name="--t2-star")],
    measured_over: str,
    t2: Annotated[str, Parameter(name="--t2")],
    max_rabi: str,
    readout: str,
    t1: Annotated[str | None, Parameter(name="--t1")] = None,
    false_up: float = Device.false_up,
    false_down: float = Device.false_down,
    jump: Pairs = (),
    tone: Pairs = (),
    exponent: float = Device.exponent,
    max_duration: str | None = None,
    block: str | None = None,
    share: str | None = None,
    gate_rabi: str | None = None,
    out: Path | None = None,
    as_json: AsJson = False,
) -> None:
    """Write a whole config from a device's figures, and say what tracking would gain.

    Parameters
    ----------
    frequency
        The qubit's Larmor frequency, as in "18 GHz".
    t2_star
        The Ramsey decay time, without the jumps and tones that you list.
    measured_over
        How long the measurement of T2* took, as in "5 min".
    t2
        The echo time.
    max_rabi
        The highest Rabi frequency that the setup can drive.
    readout
        The time for readout and reset together.
    t1
        The relaxation time.
    false_up
        The chance to read 1 from a spin that is down.
    false_down
        The chance to read 0 from a spin that is up.
    jump
        A fluctuator's size and rate, as in "150 kHz at 0.01 /s". May be repeated.
    tone
        A tone's amplitude and frequency, as in "20 kHz at 50 Hz". May be repeated.
    exponent
        Of the noise behind T2*, whose spectrum is taken to be 1/f^exponent.
    max_duration
        The longest pulse allowed.
    block
        For how long your experiment runs without a break, as in "10 ms" or "1 ms to 1 s".
    share
        Of the time, that tracking may have. "10 %" by default, if there is a --block.
    gate_rabi
        The Rabi frequency of your gates, if it is not --max-rabi.
    out
        A new .toml file for the config.
    """
    check_new(out, "--out", (".toml",))
    schedule = parse_schedule(block, share, gate_rabi)
    device = Device(
        frequency_hz=parse_option("--frequency", frequency, "frequency"),
        t2_star_s=parse_option("--t2-star", t2_star, "time"),
        measured_over_s=parse_option("--measured-over", measured_over, "time"),
        t2_s=parse_option("--t2", t2, "time"),
        max_rabi_hz=parse_option("--max-rabi", max_rabi, "frequency"),
        readout_s=parse_option("--readout", readout, "time"),
        t1_s=_time("--t1", t1),
        false_up=false_up,
        false_down=false_down,
        exponent=exponent,
        jumps=[_pair("--jump", text, "150 kHz at 0.01 /s") for text in jump],
        tones=[_pair("--tone", text, "20 kHz at 50 Hz") for text in tone],
        max_duration_s=_time("--max-duration", max_duration),
    )
    with Console(stderr=True).status("simulating"):
        result = planner.plan(device, schedule)
    _print(str(result), result.to_dict(), out, as_json)
    if out:
        _write(result.to_toml(), out)


def tune(
    config: ConfigPath = None,
    /,
    *,
    out: Path,
    qubit: Qubit = None,
    shots: int | None = None,
    seed: Seed = None,
    dry_run: DryRun = False,
    real_time_rule: Switch = False,
    max_duration: str | None = None,
    block: str | None = None,
    share: str | None = None,
    gate_rabi: str | None = None,
    overrides: Overrides = (),
    as_json: AsJson = False,
) -> None:
    """Measure the qubit, and write its config again with the pulse and controller that suit it.

    Parameters
    ----------
    out
        A new .toml file for the tuned config.
    shots
        The whole budget for a qubit. By default 300,000, or five minutes' worth if that is less.
    real_time_rule
        Choose only among the rules that a sequencer can run, which leaves out bayes.
    max_duration
        Allow a pulse this long. By default none is longer than the config's.
    block
        For how long your experiment runs without a break, as in "10 ms" or "1 ms to 1 s".
    share
        Of the time, that tracking may have. "10 %" by default, if there is a --block.
    gate_rabi
        The Rabi frequency of your gates, if it is not the pulse's.
    """
    check_new(out, "--out", (".toml",))
    schedule = parse_schedule(block, share, gate_rabi)
    source, loaded = config or DEMO, configured(config, overrides)
    text, qubits = read_text(source, MAX_BYTES), loaded.each()
    names = list(qubits) if qubit is None else [loaded.one(qubit).qubit.name]
    with create(out):  # Better to learn now than after the measurement that it cannot be written.
        pass
    out.unlink()
    results: dict[str, Tuning] = {}
    with Console(stderr=True).status("opening the back end") as status:
        for name in names:
            with _named(name if loaded.qubits else None):
                results[name] = tuner.tune(
                    loaded,
                    qubit=name,
                    shots=shots,
                    seed=seed,
                    dry_run=dry_run,
                    real_time_rule=real_time_rule,
                    max_duration_s=_time("--max-duration", max_duration),
                    schedule=schedule,
                    progress=status.update,
                )
    summary, data = str(first := next(iter(results.values()))), first.to_dict()
    if loaded.qubits:
        summary = "\n\n".join(f"{name}\n{result}" for name, result in results.items())
        data = {"qubits": {name: result.to_dict() for name, result in results.items()}}
    _print(summary, data, out, as_json)
    kind = first.config.backend.kind
    where = "a dry run's simulated qubit" if dry_run else f"the back end {kind!r}"
    heading = f"Tuned by `atm-tracker tune` from {source.name}, on {where}.\n{summary}"
    configs = [results[name].config if name in results else one for name, one in qubits.items()]
    moves = config is None or config.parent.resolve() != out.parent.resolve()
    _write(rewrite(text, configs, heading, out.parent if moves else None), out)


@contextmanager
def _named(qubit: str | None) -> Iterator[None]:
    try:
        yield
    except (InputError, BackendError) as error:
        if qubit is None:
            raise
        kind = InputError if isinstance(error, InputError) else BackendError
        raise kind(f"{qubit}: {error}\nNothing was written. --qubit tunes one alone.") from None


def _print(summary: str, data: dict[str, Any], out: Path | None, as_json: bool) -> None:
    """This comes before the file, so that a full disk loses nothing."""
    data = data | {"file": out and str(out)}
    print(json.dumps(data, indent=2, allow_nan=False) if as_json else summary)


def _write(text: str, out: Path) -> None:
    with create(out) as file:
        file.write(text.encode("utf-8"))
    print(f"Wrote {out}", file=sys.stderr)


def _time(flag: str, text: str | None) -> float | None:
    return None if text is None else parse_option(flag, text, "time")


def _pair(flag: str, text: str, example: str) -> tuple[float, float]:
    size, at, rate = text.partition(" at ")
    if not at:
        raise InputError(f'{flag}: {text[:80]!r} must look like "{example}".')
    return parse_option(flag, size, "frequency"), parse_option(flag, rate, "rate")
