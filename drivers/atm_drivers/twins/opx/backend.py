"""The real driver on the twin."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from atm_drivers.opx.backend import QubitBackend, SharedJob
from atm_drivers.opx.config import OpxSection
from atm_drivers.opx.drive import QuaConfig, plain_copy
from atm_drivers.opx.instrument import Instrument
from atm_drivers.opx.lab import load_lab
from atm_drivers.sequencer.clock import Clock
from atm_drivers.sequencer.run_ahead import Truth
from atm_drivers.twins.opx.twin import OpxTwin
from atm_tracker.driver_api import Backend, BackendGroup, Config, InputError, Options

_JOB_SHOTS = 2**22  # The twin keeps a job's shots in memory.


def open_twin(config: Config, options: Options) -> Backend:
    instrument, twin, (truth,) = _connected([config], options)
    return QubitBackend(instrument, 0, truth=truth, on_close=twin.close)


def open_group(qubits: Mapping[str, Config], options: Options) -> BackendGroup:
    instrument, twin, truths = _connected(list(qubits.values()), options)
    return SharedJob(instrument, truths, twin.close)


class TwinClock(Clock):
    def __init__(self, twin: OpxTwin) -> None:
        self.twin = twin

    def now_s(self) -> float:
        return self.twin.cluster.now_s

    def sleep(self, duration_s: float) -> None:
        self.twin.wait(duration_s)


def _connected(
    configs: Sequence[Config], options: Options
) -> tuple[Instrument, OpxTwin, list[Truth]]:
    lab = load_lab(configs[0])
    lab = replace(lab, config=(qua_config := without_octaves(lab.require_config())))
    fems = any("fems" in each for each in qua_config.get("controllers", {}).values())
    twin = OpxTwin(
        *configs,
        seed=options.seed,
        generation=configs[0].section(OpxSection).twin or ("OPX1000" if fems else "OPX+"),
        real_time=options.real_time,
        duration_s=options.duration_s,
    )
    try:
        instrument = Instrument(list(map(twin.aimed, configs)), lab, clock=TwinClock(twin))
    except BaseException:
        twin.close()
        raise
    instrument.job_shots = _JOB_SHOTS

    def truth_of(element: str) -> Truth:
        return lambda job, shots: twin.larmor_hz(job, element, shots)

    return instrument, twin, [truth_of(drive.element) for drive in instrument.plan.drives]


def without_octaves(qua_config: QuaConfig) -> QuaConfig:
    """The twin has no Octave, so each becomes plain mixers with the same LOs."""
    if not isinstance(qua_config, dict) or not qua_config.get("octaves"):
        return qua_config
    result: QuaConfig = plain_copy(qua_config)
    octaves = result.pop("octaves")
    try:
        for element in result["elements"].values():
            for name, number in element.pop("RF_inputs", {}).values():
                output, wired = (
                    octaves[name]["RF_outputs"][number],
                    octaves[name].get("connectivity"),
                )
                wired = (wired,) if isinstance(wired, str) else tuple(wired or ())
                element["mixInputs"] = {
                    "I": output.get("I_connection", (*wired, 2 * number - 1)),
                    "Q": output.get("Q_connection", (*wired, 2 * number)),
                    "lo_frequency": output["LO_frequency"],
                }
            if element.pop("RF_outputs", None):
                *module, _ = element["mixInputs"]["I"]
                element["outputs"] = {f"out{number}": (*module, number) for number in (1, 2)}
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"opx.file: an Octave's wiring is not complete: {error!r}.") from None
    return result
