"""The calls of QOP 2, on the OPX+."""

from typing import Any

from qm import QopCaps

from atm_drivers.twins.opx.cluster import Refusal
from atm_drivers.twins.opx.gateway import Fields, Gateway, messages

_STATUS = {"queued": "pending", "done": "completed", "cancelled": "canceled", "failed": "error"}


class Qop2(Gateway):
    version, capabilities = "2.70-a0974ba", QopCaps.qop2_caps()

    def HealthCheck(self, _: Any) -> Fields:
        return {"ok": True}

    def GetControllers(self, _: Any) -> Fields:
        return {"controllers": [{"name": "con1"}]}

    def ListOpenQuantumMachines(self, _: Any) -> Fields:
        return {"machineIDs": list(self.cluster.machines)}

    def OpenQuantumMachine(self, request: Any) -> Fields:
        keep = request.keep_dc_offsets_when_closing
        try:
            name = self.cluster.open(
                request.config, close_others=not request.never, keep_offsets=keep
            )
        except Refusal as refusal:
            return {"physicalValidationErrors": messages(refusal)}
        return {"success": True, "machineID": name}

    def GetQuantumMachine(self, request: Any) -> Fields:
        machine = self.cluster.machine(request.machineID)
        return {"success": True, "machineID": machine.id, "config": machine.config}

    def CloseQuantumMachine(self, request: Any) -> Fields:
        self.cluster.close(request.machineID)
        return {"success": True}

    def AddToQueue(self, request: Any) -> Fields:
        try:
            name = self.cluster.add(request.quantumMachineId, request.highLevelProgram)
        except Refusal as refusal:
            return {"messages": messages(refusal)}
        return {"ok": True, "jobId": name}

    def GetPendingJobs(self, request: Any) -> Fields:
        queue = self.cluster.jobs_of(request.quantumMachineId, "queued")
        return {"pendingJobs": {job.id: {"positionInQueue": n} for n, job in enumerate(queue, 1)}}

    def RemovePendingJobs(self, request: Any) -> Fields:
        queue = self.cluster.jobs_of(request.quantumMachineId, "queued")
        chosen = [job.id for job in queue if request.jobId.value in ("", job.id)]
        for name in chosen:
            self.cluster.cancel(name)
        return {"numbersOfJobsRemoved": len(chosen)}

    def GetRunningJob(self, request: Any) -> Fields:
        return {"jobId": "".join(j.id for j in self.cluster.jobs_of(request.machineID, "running"))}

    def GetJobExecutionStatus(self, request: Any) -> Fields:
        job = self.cluster.job(request.jobId)
        details = {"errorMessages": job.errors} if job.errors else {}
        return {"status": {_STATUS.get(job.status, job.status): details}}

    def Halt(self, request: Any) -> Fields:
        self.cluster.cancel(request.jobId)
        return {"ok": True}

    def PerformQmRequest(self, request: Any) -> Fields:
        for value in request.setIOValues.ioValueSetData:
            self.cluster.machine(request.quantumMachineId).io[value.io_number - 1] = value.intValue
        return {"ok": request.HasField("setIOValues")}

    def InsertInputStream(self, request: Any) -> Fields:
        self._push(request.jobId, request.streamName, request.intStreamData.data)
        return {"jobManagerResponseHeader": {"success": True}}

    def GetJobErrors(self, request: Any) -> Fields:
        return self._errors(request.jobId)

    def GetJobState(self, request: Any) -> Fields:
        job = self.cluster.job(request.jobId)
        return self._state(job) | {"hasDataloss": job.lost_data}

    def GetJobResultSchema(self, request: Any) -> Fields:
        results = self.cluster.job(request.jobId).results.values()
        return {
            "items": [
                {"name": r.name, "simpleDType": r.dtype, "isSingle": r.single} for r in results
            ]
        }

    def GetJobNamedResultHeader(self, request: Any) -> Fields:
        job, name = self.cluster.job(request.jobId), request.outputName
        header = {"countSoFar": job.count(name), "simpleDType": job.results[name].dtype}
        return header | {"shape": [1], "hasDataloss": job.lost_data}

    def GetJobNamedResult(self, request: Any) -> list[Fields]:
        start = request.longOffset.value
        count, data = self._read(request.jobId, request.outputName, start, start + request.limit)
        return [{"countOfItems": count, "data": data}]
