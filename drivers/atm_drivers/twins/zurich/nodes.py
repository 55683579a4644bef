"""The part of each instrument's node tree that the twin has."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from atm_drivers.zurich.keys import CHANNELS, ZurichKeys

INTEGER, DOUBLE, STRING, VECTOR = "Integer (64 bit)", "Double", "String", "ZIVectorData"
FIRMWARE_ERRORS = "raw/error/json/errors"


class Node(NamedTuple):
    kind: str
    writable: bool
    start: Any = 0


_SWITCH, _LEVEL, _DATA = Node(INTEGER, True), Node(DOUBLE, True, 0.0), Node(VECTOR, True, "")
_STATUS, _TEXT = Node(INTEGER, False), Node(VECTOR, False, "")
# In a path, {a,b} stands for each of a and b, and {4} for each of 0 to 3.
_SEQUENCER = {
    "{enable,single,reset}": _SWITCH,
    "{ready,sequencer/status}": _STATUS,
    "elf/data": _DATA,
    "sequencer/program": _TEXT,
}
_MODES = {"{pipeliner/mode,synchronization/enable}": _SWITCH}
_AWG = _SEQUENCER | {
    "{time,userregs/{16},outputs/{2}/hold}": _SWITCH,
    "auxtriggers/{2}/{channel,slope}": Node(INTEGER, True, 1),
    "outputs/{2}/gains/{2}": _LEVEL,
    "{elf/checksum,commandtable/status}": _STATUS,
    "commandtable/data": _DATA,
}
_SG_CHANNEL = {f"awg/{path}": node for path, node in _AWG.items()} | {
    "{output/on,output/rflfpath,trigger/imp50,awg/modulation/enable}": _SWITCH,
    "sines/0/{oscselect,harmonic,i/enable,q/enable}": _SWITCH,
    "marker/source": Node(INTEGER, True, 4),
    "{output/range,trigger/level,digitalmixer/centerfreq,awg/outputamplitude}": _LEVEL,
    "{busy,synthesizer}": _STATUS,
    "oscs/0/freq": _LEVEL,
    **_MODES,
}
_QA_CHANNEL = {f"generator/{path}": node for path, node in _SEQUENCER.items()} | {
    "{mode,readout/result/{enable,length,source,averages,error/clear}}": _SWITCH,
    "readout/multistate/enable": _SWITCH,
    "generator/auxtriggers/0/channel": Node(INTEGER, True, 1024),
    "triggers/0/level": _LEVEL,
    "triggers/0/imp50": _SWITCH,
    "readout/result/error/count": _STATUS,
    "readout/result/data/0/wave": _TEXT,
    **_MODES,
}


def node_tree(zurich: ZurichKeys) -> dict[str, Node]:
    """It has `zurich.options`. The settings for the whole instrument start as the docs ask."""
    count, qc = CHANNELS[zurich.device], zurich.device == "SHFQC"
    options = list(zurich.options)
    if qc and not any(option.startswith("QC") for option in options):
        options.append("QC6CH")
    tree = {
        "features/devtype": Node(STRING, False, zurich.device),
        "features/options": Node(STRING, False, "\n".join(options)),
        FIRMWARE_ERRORS: Node(VECTOR, False, '{"messages": []}'),
    }
    if zurich.hdawg:
        outputs = f"{{{2 * count}}}"
        tree |= {f"awgs/{{{count}}}/{path}": node for path, node in (_AWG | _MODES).items()} | {
            "oscs/{16}/freqawg": Node(DOUBLE, False, 0.0),
            "system/clocks/referenceclock/source": Node(INTEGER, True, 1),
            "system/clocks/referenceclock/status": _STATUS,
            f"awgs/{{{count}}}/outputs/{{2}}/modulation/mode": _SWITCH,
            f"sigouts/{outputs}/{{on,direct}}": _SWITCH,
            f"sigouts/{outputs}/busy": _STATUS,
            f"sines/{outputs}/{{oscselect,harmonic,enables/{{2}}}}": _SWITCH,
            f"{{sigouts/{outputs}/range,sines/{outputs}/phaseshift}}": _LEVEL,
            f"triggers/in/{outputs}/level": _LEVEL,
            f"triggers/in/{outputs}/imp50": _SWITCH,
            f"triggers/out/{outputs}/source": Node(INTEGER, True, 4),
            "system/clocks/sampleclock/freq": Node(DOUBLE, True, zurich.sample_clock_hz),
            "system/awg/channelgrouping": _SWITCH,
            "system/awg/oscillatorcontrol": Node(INTEGER, True, 1),
        }
        if "PC" in options:
            tree[f"sigouts/{outputs}/precompensation/enable"] = _SWITCH
    else:
        tree |= {f"sgchannels/{{{count}}}/{path}": node for path, node in _SG_CHANNEL.items()}
        tree["synthesizers/{4}/centerfreq"] = Node(DOUBLE, True, 1e9)
        tree["system/clocks/referenceclock/in/sourceactual"] = Node(INTEGER, False, 1)
        tree["system/clocks/referenceclock/in/status"] = _STATUS
        for option, path in (("RTR", "outputrouter/enable"), ("PLUS", "output/muting/enable")):
            if option in options:
                tree[f"sgchannels/{{{count}}}/{path}"] = _SWITCH
    if qc:
        tree |= {f"qachannels/0/{path}": node for path, node in _QA_CHANNEL.items()}
    nodes = {path: node for pattern, node in tree.items() for path in _expanded(pattern)}
    for n in range(0 if zurich.hdawg else count):
        # With more than four channels, each pair shares one. The SHFQC's first is the QA channel's.
        nodes[f"sgchannels/{n}/synthesizer"] = Node(INTEGER, False, n // 2 + qc if count > 4 else n)
    return nodes


def _expanded(pattern: str) -> Iterator[str]:
    if not (inner := re.search(r"\{([^{}]*)\}", pattern)):
        yield pattern
        return
    for choice in range(int(inner[1])) if inner[1].isdigit() else inner[1].split(","):
        yield from _expanded(f"{pattern[: inner.start()]}{choice}{pattern[inner.end() :]}")
