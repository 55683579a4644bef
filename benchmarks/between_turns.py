"""What a record of turns tells afterwards, against the simulated qubit's true frequency.

The device is the tutorial's. Each pause is one `measurement`, played at the held carrier.
"""

import math
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from atm_sim import SimulatedQubit
from atm_tracker import Run, Tracker, analyze, load_config, load_run

DEVICE = Path(__file__).parents[1] / "configs/tutorial.toml"
SCHEDULES = ((1, 9), (5, 45), (50, 450), (1, 99), (10, 990), (50, 4950))
_JUMP_HZ = 30e3  # between two of the simulator's ticks, which no other noise makes


class Campaign(NamedTuple):
    run: Run
    pauses_s: np.ndarray
    detuning_hz: np.ndarray
    """Each pause's true mean of Larmor − held carrier."""
    square_hz2: np.ndarray
    jumps: np.ndarray
    locked: np.ndarray
    """Whether the turns before it and after it both ended in lock."""
    spot_s: np.ndarray
    spot_hz: np.ndarray
    """One time in each pause, and the Larmor frequency then."""

    @property
    def rms_hz(self):
        return math.sqrt(np.average(self.square_hz2, weights=self.pauses_s))


def campaign(config, shots, pauses_s, seed=1, first=3000, *, insist=False):
    """With `insist`, a turn goes on until it ends in lock."""
    qubit, chance, rows, locked = SimulatedQubit(config, seed), np.random.default_rng(seed), [], []
    with tempfile.TemporaryDirectory() as folder:
        with Tracker(config, backend=qubit.backend(), out=folder) as tracker:
            if first:
                tracker.run(first)
            for number, pause_s in enumerate([*pauses_s, None]):
                status = tracker.retrack(shots)
                locked.append(status.last_shot_locked)
                while insist and not status.last_shot_locked:
                    status = tracker.retrack(50)
                if pause_s is None:
                    break
                ticks = max(round(pause_s / qubit.tick_s), 1)
                times_s = qubit.now_s + qubit.tick_s * np.arange(ticks)
                truth_hz, spot = qubit.larmor_hz(times_s), chance.integers(ticks)
                with tracker.measurement("rb", number=number):
                    qubit.wait(ticks * qubit.tick_s)
                off_hz, jumped = truth_hz - status.carrier_hz, np.abs(np.diff(truth_hz)) > _JUMP_HZ
                errors = off_hz.mean(), np.mean(off_hz**2), jumped.sum()
                rows.append((ticks * qubit.tick_s, *errors, times_s[spot], truth_hz[spot]))
        run = load_run(folder)
    lengths_s, mean_hz, square_hz2, jumps, *spots = np.array(rows).T
    both = np.logical_and(locked[:-1], locked[1:])
    return Campaign(run, lengths_s, mean_hz, square_hz2, jumps, both, *spots)


def uneven_s(turns, seed=1):
    return np.exp(np.random.default_rng(seed).uniform(math.log(3e-3), math.log(8), turns))


def with_noise(config, *more, keep=slice(None), **changes):
    noise = [*config.resolved()["sim"]["noise"][keep], *more]
    return config.replace({"sim.noise": noise, **changes})


def band_misfits(found, psd):
    """Each band's distance from the mean of the function `psd` over it, in its own errors.

    Above the bands across turns, one with a tone has that tone's power, and is left out.
    """
    spectra, seen = found.spectra, np.array(found.spectra.qubit_psd, dtype=float)
    at_hz = spectra.frequency_hz + np.linspace(-0.495, 0.495, 100)[:, None] * spectra.width_hz
    of_runs = np.isfinite(np.array(spectra.carrier_psd, dtype=float))
    for tone_hz in (tone.frequency_hz.value for tone in found.tones):
        seen[of_runs & (at_hz[0] < tone_hz) & (tone_hz < at_hz[-1])] = np.nan
    misfits = (seen - psd(at_hz).mean(axis=0)) / spectra.qubit_error_psd
    return misfits[np.isfinite(seen)]


def device_psd(at_hz):
    return 5880**2 / at_hz**1.5 + 16.8**2


def covered(errors, sigmas):
    known = np.isfinite(sigmas)
    return np.abs(errors[known]) < 1.96 * sigmas[known]


def _shares(*trials):
    return [f"{100 * np.mean(np.concatenate(each)):.1f} %" for each in trials]


def _noise_row(name, config, shots, pauses_s, seeds):
    ratios, spots, means, kept, misfits = [], [], [], [], []
    for seed in seeds:
        made = campaign(config, shots, pauses_s(seed), seed)
        found, table = analyze(made.run), made.run.measurements()
        frequency_hz, sigma_hz = made.run.frequency_at(made.spot_s)
        ratios.append(found.between_turns.rms_hz.value / made.rms_hz)
        spots.append(covered(frequency_hz - made.spot_hz, sigma_hz))
        means.append(covered(table["detuning_hz"] - made.detuning_hz, table["detuning_sigma_hz"]))
        kept.append(table["keep"])
        misfits.append(np.abs(band_misfits(found, device_psd)) < 2)
    cells = f"{min(ratios):.2f} to {max(ratios):.2f}", *_shares(misfits, spots, means, kept)
    print("|", " | ".join([name, *cells]), "|", flush=True)


def _jump_row(name, config, shots, pauses_s, seeds):
    dropped, by_lock, kept, means, unseen = [], [], [], [], 0
    for seed in seeds:
        made = campaign(config, shots, pauses_s(seed), seed, insist=True)
        table, moved = made.run.measurements(), made.jumps % 2 == 1
        dropped.append(~table["keep"][moved])
        by_lock.append(~made.locked[moved])
        kept.append(table["keep"][made.jumps == 0])
        unseen += np.count_nonzero(table["keep"] & ~moved & (made.jumps > 0))
        sigma_hz = np.where(table["keep"], table["detuning_sigma_hz"], np.nan)
        means.append(covered(table["detuning_hz"] - made.detuning_hz, sigma_hz))
    cells = str(sum(map(len, dropped))), *_shares(dropped, by_lock, kept, means), str(unseen)
    print("|", " | ".join([name, *cells]), "|", flush=True)


def main(seeds):
    device = load_config(DEVICE)
    period_s, line = 1 / device.loop.shot_rate_hz, device.resolved()["sim"]["noise"][-1]

    def even(users):
        return lambda _: [users * period_s] * min(max(300_000 // users, 400), 4000)

    def uneven(seed):
        return uneven_s(400, seed)

    print(
        "| turns | rms ÷ truth | bands | `frequency_at` | detunings | kept |\n" + "|---" * 6 + "|"
    )
    for shots, users in SCHEDULES:
        _noise_row(f"{shots} / {users}", device, shots, even(users), seeds)
    plain = with_noise(device, keep=slice(2), **{"controller.tones": []})
    mains = with_noise(device, line | {"wander": "0.02 Hz", "wander_time": "30 s"}, keep=slice(2))
    _noise_row("50, uneven", device, 50, uneven, seeds)
    _noise_row("50, uneven, the tone wanders by 0.02 Hz", mains, 50, uneven, seeds)
    _noise_row("50, uneven, no tone", plain, 50, uneven, seeds)
    _noise_row("1 / 9, no tone", plain, 1, even(9), seeds)
    _noise_row("50 / 4950, no tone", plain, 50, even(4950), seeds)

    heading = "turns | jumps | with one | dropped | by the lock | good kept | detunings | unseen"
    print(f"\n| {heading} |\n" + "|---" * 8 + "|")
    for name, shots, pauses_s, size, rate in (
        ("5 / 45", 5, even(45), "60 kHz", "1 Hz"),
        ("1 / 9", 1, even(9), "200 kHz", "1 Hz"),
        ("50 / 450", 50, even(450), "100 kHz", "1 Hz"),
        ("50 / 4950", 50, even(4950), "300 kHz", "0.1 Hz"),
        ("50 / 4950", 50, even(4950), "2 MHz", "0.1 Hz"),
        ("50, uneven", 50, uneven, "300 kHz", "0.05 Hz"),
    ):
        config = with_noise(device, {"kind": "telegraph", "amplitude": size, "rate": rate})
        _jump_row(f"{name} | {size}, {rate[:-3]} a second", config, shots, pauses_s, seeds)


if __name__ == "__main__":
    main(range(1, 1 + int(sys.argv[1]) if sys.argv[1:] else 4))
