"""The calls of QOP 3, on the OPX1000."""

import time
from collections.abc import Iterator
from typing import Any

from qm import QopCaps

from atm_drivers.twins.opx.cluster import Refusal, SimulatedJob
from atm_drivers.twins.opx.gateway import Fields, Gateway, messages

_STATUS = {"queued": "PENDING", "running": "RUNNING", "done": "COMPLETED"}
_STATUS |= {"cancelled": "CANCELED", "failed": "ERROR"}


class Qop3(Gateway):
    version, capabilities = "3.7.1", QopCaps.get_all()

    def HealthCheck(self, _: Any) -> Fields:
        return {"success": {}}

    def GetVersion(self, _: Any) -> Fields:
        return {"success": {"gateway": self.version}}

    def ListOpenQuantumMachines(self, _: Any) -> Fields:
        return {"success": {"machine_ids": list(self.cluster.machines)}}

    def OpenQuantumMachine(self, request: Any) -> Fields:
        close_others = request.close_mode == request.CLOSE_MODE_IF_NEEDED
        try:
            name = self.cluster.open(request.config, close_others=close_others)
        except Refusal as refusal:
            return {"error": {"physical_validation_errors": messages(refusal)}}
        return {"success": {"quantum_machine_id": name}}

    def GetConfig(self, request: Any) -> Fields:
        if hasattr(request, "job_id"):
            return {"success": {"config": self.cluster.job(request.job_id).machine.config}}
        return {"success": {"config": self.cluster.machine(request.quantum_machine_id).config}}

    def Close(self, request: Any) -> Fields:
        self.cluster.close(request.quantum_machine_id)
        return {"success": {}}

    def AddToQueue(self, request: Any) -> Fields:
        try:
            if request.HasField("config"):
                raise Refusal("A config that comes with a job is not modelled.")
            name = self.cluster.add(request.quantum_machine_id, request.high_level_program)
        except Refusal as refusal:
            return {"error": {"messages": messages(refusal)}}
        return {"success": {"job_id": name}}

    def GetJobs(self, request: Any) -> Fields:
        jobs = self._matching(request.query)
        return {"success": {"jobs": [{"job_id": j.id, "status": _STATUS[j.status]} for j in jobs]}}

    def RemoveJobs(self, request: Any) -> Fields:
        chosen = [job.id for job in self._matching(request.query) if job.status == "queued"]
        for name in chosen:
            self.cluster.cancel(name)
        return {"success": {"removed_job_ids": chosen}}

    def GetJobStatus(self, request: Any) -> Fields:
        return {"success": {"status": _STATUS[self.cluster.job(request.job_id).status]}}

    def GetJobStatusUpdates(self, request: Any) -> Iterator[Fields]:
        """gRPC stops asking for more once the client has what it waited for."""
        while True:
            status = self.cluster.job(request.job_id).status
            yield self.GetJobStatus(request)
            if status not in ("queued", "running"):
                return
            time.sleep(0.02)
            yield self.GetJobStatus(request)
            with self.lock:
                self.cluster.advance(0.1)

    def Cancel(self, request: Any) -> Fields:
        self.cluster.cancel(request.job_id)
        return {"success": {}}

    def SetIOValues(self, request: Any) -> Fields:
        for index, name in enumerate(("io1", "io2")):
            if request.HasField(name):
                self.cluster.job(request.job_id).io[index] = getattr(request, name).int_value
        return {"success": {}}

    def PushToInputStream(self, request: Any) -> Fields:
        self._push(request.job_id, request.stream_name, request.int_stream_data.data)
        return {"success": {}}

    def GetErrors(self, request: Any) -> Fields:
        return {"success": self._errors(request.job_id)}

    def GetJobResultState(self, request: Any) -> Fields:
        job = self.cluster.job(request.job_id)
        return {"success": self._state(job) | {"has_dataloss": job.lost_data}}

    def GetJobResultSchema(self, request: Any) -> Fields:
        results = self.cluster.job(request.job_id).results.values()
        items = [{"name": r.name, "simple_dtype": r.dtype, "is_single": r.single} for r in results]
        return {"success": {"items": items}}

    def GetJobNamedResultHeader(self, request: Any) -> Fields:
        return {"success": self._header(request.job_id, request.output_name)}

    def GetJobNamedResultsHeaders(self, request: Any) -> Fields:
        headers = [self._header(request.job_id, each.output_name) for each in request.outputs]
        return {"success": {"headers": headers}}

    def GetNamedResults(self, request: Any) -> list[Fields]:
        replies: list[Fields] = []
        for output in request.outputs:
            name, first, last = output.output_name, getattr(output.range, "from"), output.range.to
            count, data = self._read(request.job_id, name, first.value, last.value + 1)
            for part in ({"data_chunk": {"data": data}}, {"data_summary": {"count": count}}):
                replies.append({"success": {"output_name": name, **part}})
        return replies

    def _header(self, name: str, output: str) -> Fields:
        job = self.cluster.job(name)
        header = {"count_so_far": job.count(output), "simple_dtype": job.results[output].dtype}
        return header | {"output_name": output, "shape": [1], "has_data_loss": job.lost_data}

    def _matching(self, query: Any) -> list[SimulatedJob]:
        names = query.DESCRIPTOR.fields_by_name["status"].enum_type.values_by_number
        wanted = [names[number].name for number in query.status]
        return [
            job
            for job in self.cluster.jobs.values()
            if job.machine.id in (query.quantum_machine_ids or [job.machine.id])
            and job.id in (query.job_ids or [job.id])
            and (not wanted or _STATUS[job.status] in wanted)
        ]
