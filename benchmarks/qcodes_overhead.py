"""Our cost a shot against the same QCoDeS calls in a bare loop, on the twins.

The twins run in threads of this process. The calling thread's CPU time leaves them out, so that
ratio is the stricter one.
"""

import tempfile
import time
from pathlib import Path

from qcodes.instrument import Instrument

from atm_tracker import Tracker, load_config

SHOTS, ROUNDS, TARGET = 300, 15, 1.3
FLAT_OUT = {"loop.shot_rate": "30 kHz", "qcodes.settle": "0 s", "sim.noise": []}


def bare_shots(awg, source, dmm, names):
    """What a script would send for the same shots, with no checks and no record."""
    frequency_hz = 17.98e9
    for shot in range(SHOTS):
        name_i, name_q = names[shot & 1]
        source.frequency(frequency_hz)
        source.ask("*OPC?")
        source.frequency()
        awg.ask(
            f':SOURce1:WAVeform "{name_i}";:SOURce2:WAVeform "{name_q}";*OPC?;'
            ":SOURce1:WAVeform?;:SOURce2:WAVeform?;:OUTPut1:STATe?;:OUTPut2:STATe?;"
            ":AWGControl:RSTate?"
        )
        dmm.init_measurement()
        dmm.ask("STATus:OPERation:CONDition?")
        awg.force_trigger()
        awg.ask("*OPC?")
        trace = dmm.fetch()
        flipped = trace[4:].mean() - trace[:4].mean() > 0.05
        frequency_hz += 5e3 if flipped == shot & 1 else -5e3


def cost_s(action):
    started = time.perf_counter(), time.thread_time()
    action()
    return (time.perf_counter() - started[0]) / SHOTS, (time.thread_time() - started[1]) / SHOTS


def main():
    config = load_config(Path(__file__).parents[1] / "configs" / "qcodes.toml", FLAT_OUT)
    with (
        tempfile.TemporaryDirectory() as folder,
        Tracker(config, out=folder, seed=1, dry_run=True) as tracker,
    ):
        tracker.run(SHOTS)
        # The twins are numbered in the order of the Station's file.
        opened = enumerate(tracker.backend.servers, 1)
        twins = {name: Instrument.find_instrument(f"{name}_twin{n}") for n, name in opened}
        parts = [twins[name] for name in ("awg", "source", "dmm")]
        stored = list(tracker.backend.servers["awg"].instrument.waveforms)
        names = [stored[:2], stored[2:]]
        ours, bare = [], []
        for _ in range(ROUNDS):
            bare.append(cost_s(lambda: bare_shots(*parts, names)))
            tracker.run(4)  # It finds the other probe on the channels, and may discard a shot.
            ours.append(cost_s(lambda: tracker.run(SHOTS)))
    for index, clock in enumerate(("wall time", "CPU time of the calling thread")):
        ours_s, bare_s = (min(cost[index] for cost in costs) for costs in (ours, bare))
        print(
            f"{clock}: {ours_s * 1e6:.0f} us a shot, bare calls {bare_s * 1e6:.0f} us, "
            f"ratio {ours_s / bare_s:.2f} (target: at most {TARGET})"
        )


if __name__ == "__main__":
    main()
