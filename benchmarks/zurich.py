"""The Zurich programs' sizes, and the share of the time in which the twin plays while locked.

The twin's clock is virtual, so the host's own work takes no time here.
"""

from pathlib import Path

import numpy as np

from atm_drivers.zurich.command import compile_program
from atm_tracker import load_config, track

CONFIGS, SHOTS, TARGET = Path(__file__).parents[1] / "configs", 30_000, 0.999
TONES = {"controller.tones": ["50 Hz", "150 Hz"]}


def duty_cycle(trip_ms, stream):
    overrides = {"zurich.twin_round_trip": f"{trip_ms} ms", "zurich.stream": stream}
    config = load_config(CONFIGS / "shfqc.toml", overrides)
    run = track(config, shots=SHOTS, seed=1, dry_run=True)
    waits_s = np.diff(run.time_s)[run.locked[:-1]]
    return len(waits_s) / config.loop.shot_rate_hz / waits_s.sum()


if __name__ == "__main__":
    for name in ("shfqc", "hdawg"):
        for kind, more in (("auto", {}), ("auto", TONES), ("fixed", {}), ("binary-search", {})):
            config = load_config(CONFIGS / f"{name}.toml", {"controller.kind": kind} | more)
            found = compile_program(config).result
            label, rate_hz = kind + ", 2 tones" * bool(more), found["max_shot_rate_hz"]
            print(
                f"{name} {label:14} {found['instructions']:6,} instructions, "
                f"{found['instructions_per_shot']:5,} a shot, {rate_hz / 1e3:.2f} kHz"
            )
    print(f"duty cycle, with a target of {TARGET:.1%} for the stream up to 10 ms")
    for trip_ms in (1, 4, 10, 15, 20):
        stream, blocks = duty_cycle(trip_ms, True), duty_cycle(trip_ms, False)
        print(f"round trip {trip_ms:2} ms: stream {stream:.2%}, blocks {blocks:.2%}")
