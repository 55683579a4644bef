"""The real driver on the twin."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from atm_drivers.opx.backend import OpxGroup, QubitBackend
from atm_drivers.opx.config import OpxSection
from atm_drivers.opx.drive import QuaConfig, plain_copy
from atm_drivers.opx.instrument import Instrument
from atm_drivers.opx.lab import load_lab
from atm_drivers.opx.tracking_job import TrackingJob
from atm_drivers.sequencer.clock import Clock
from atm_drivers.twins.opx.twin import OpxTwin
from atm_tracker.backends.group import BackendGroup
from atm_tracker.backends.seam import Backend, Options
from atm_tracker.base.arrays import Floats
from atm_tracker.base.errors import InputError
from atm_tracker.config import Config


def open_twin(config: Config, options: Options) -> Backend:
    return QubitBackend(DryRun([config], options), 0)


def open_group(qubits: Mapping[str, Config], options: Options) -> BackendGroup:
    return OpxGroup(DryRun(list(qubits.values()), options))


class TwinClock(Clock):
    def __init__(self, twin: OpxTwin) -> None:
        self._twin = twin

    def now_s(self) -> float:
        return self._twin.cluster.now_s

    def sleep(self, duration_s: float) -> None:
        self._twin.wait(duration_s)


class DryRun(Instrument):
    """Only the clock is the twin's, and each block gains the true Larmor frequencies."""

    job_shots = 2**22  # The twin keeps a job's shots in memory.

    def __init__(self, configs: Sequence[Config], options: Options) -> None:
        lab = load_lab(configs[0])
        qua_config = without_octaves(lab.require_config())
        fems = any("fems" in each for each in qua_config.get("controllers", {}).values())
        self.twin = twin = OpxTwin(
            *configs,
            seed=options.seed,
            generation=configs[0].section(OpxSection).twin or ("OPX1000" if fems else "OPX+"),
            real_time=options.real_time,
            duration_s=options.duration_s,
        )
        self.clock = TwinClock(twin)
        try:
            super().__init__(list(map(twin.aimed, configs)), replace(lab, config=qua_config))
        except BaseException:
            twin.close()
            raise

    def larmor_hz(self, job: TrackingJob, number: int, shots: slice) -> Floats:
        return self.twin.larmor_hz(job.job.id, self.plan.drives[number].element, shots)

    def _shut(self) -> None:
        try:
            super()._shut()
        finally:
            self.twin.close()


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
