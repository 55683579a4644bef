"""The QUA config that opx.toml names. Put your own in its place: the tracker adds its probes."""

LO_HZ, IF_HZ, READ_NS = 17.9e9, 100e6, 50_000
LINE = {"I": ("con1", 1), "Q": ("con1", 2), "lo_frequency": LO_HZ, "mixer": "iq"}
LEVELS_V = {"zero": 0.0, "drive": 0.252, "load": 0.02, "step": -0.03, "tone": 0.01}

config = {
    "controllers": {
        "con1": {
            "analog_outputs": {port: {"offset": 0.0} for port in (1, 2, 3, 4)},
            "analog_inputs": {1: {"offset": 0.0}},
        }
    },
    "elements": {
        "qubit": {"mixInputs": LINE, "intermediate_frequency": IF_HZ, "operations": {"x90": "x90"}},
        "qubit2": {"mixInputs": LINE, "intermediate_frequency": IF_HZ},  # for opx-two.toml
        "sensor": {
            "singleInput": {"port": ("con1", 3)},
            "outputs": {"out1": ("con1", 1)},
            "intermediate_frequency": 200e6,
            "time_of_flight": 28,
            "smearing": 0,
            "operations": {"read": "read"},
        },
        "plunger": {
            "singleInput": {"port": ("con1", 4)},
            "sticky": {"analog": True, "duration": 16},
            "operations": {"load": "load", "blockade": "blockade"},
        },
    },
    "pulses": {
        "x90": {"operation": "control", "length": 248, "waveforms": {"I": "drive", "Q": "zero"}},
        "load": {"operation": "control", "length": 10_000, "waveforms": {"single": "load"}},
        "blockade": {"operation": "control", "length": READ_NS, "waveforms": {"single": "step"}},
        "read": {
            "operation": "measurement",
            "length": READ_NS,
            "waveforms": {"single": "tone"},
            "integration_weights": {"cos": "cos"},
        },
    },
    "waveforms": {name: {"type": "constant", "sample": v} for name, v in LEVELS_V.items()},
    "integration_weights": {"cos": {"cosine": [(1.0, READ_NS)], "sine": [(0.0, READ_NS)]}},
    "mixers": {
        "iq": [{"intermediate_frequency": IF_HZ, "lo_frequency": LO_HZ, "correction": [1, 0, 0, 1]}]
    },
}
