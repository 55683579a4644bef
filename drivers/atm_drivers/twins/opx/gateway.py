"""The gateway's gRPC calls: what both generations share.

A method that is named as a call takes the request, and returns the reply's fields. It needs only
the SDK's own descriptors.
"""

import threading
from collections import Counter
from typing import Any

import grpc
from google.protobuf import descriptor_pool, message_factory

from atm_drivers.twins.opx.cluster import Cluster, Refusal, SimulatedJob

Fields = dict[str, Any]


class Gateway(grpc.GenericRpcHandler):  # type: ignore[misc]
    version: str
    capabilities: Any

    def __init__(self, cluster: Cluster) -> None:
        self.cluster, self.lock = cluster, threading.RLock()
        self.calls = Counter[str]()

    def service(self, details: Any) -> Any:
        service, _, name = details.method[1:].partition("/")
        if not (name[:1].isupper() and hasattr(self, name)):
            return None
        method = descriptor_pool.Default().FindServiceByName(service).methods_by_name[name]
        request = message_factory.GetMessageClass(method.input_type)
        reply = message_factory.GetMessageClass(method.output_type)

        def answer(message: Any, context: Any) -> Any:
            with self.lock:
                self.calls[name] += 1
                self.cluster.take_call()
                try:
                    fields = getattr(self, name)(message)
                except Refusal as refusal:
                    context.abort(grpc.StatusCode.FAILED_PRECONDITION, str(refusal))
            return (reply(**each) for each in fields) if streams else reply(**fields)

        streams = method.server_streaming
        handler = getattr(grpc, f"unary_{'stream' if streams else 'unary'}_rpc_method_handler")
        return handler(answer, request.FromString, reply.SerializeToString)

    def GetInfo(self, _: Any) -> Fields:
        names = [capability.qop_name for capability in self.capabilities]
        return {"implementation": {"version": self.version}, "capabilities": names}

    def _push(self, job: str, stream: str, data: Any) -> None:
        if self.cluster.job(job).status != "running":
            raise Refusal(f"The job {job} is not running.")
        self.cluster.job(job).processor.inputs[stream] += data

    def _read(self, name: str, output: str, start: int, stop: int) -> tuple[int, bytes]:
        job = self.cluster.job(name)
        result = job.results[output]
        saved = job.processor.saved.get(result.tag)
        return (
            result.read(saved, job.arrived.get(result.tag, 0), start, stop) if saved else (0, b"")
        )

    def _errors(self, job: str) -> Fields:
        errors = self.cluster.job(job).errors
        return {"errors": [{"errorSeverity": "ERROR", "message": text} for text in errors]}

    @staticmethod
    def _state(job: SimulatedJob) -> Fields:
        closed = not (job.active or job.on_the_way)
        return {"done": closed and job.status == "done", "closed": closed}


def messages(refusal: Refusal) -> list[Fields]:
    return [{"message": str(refusal), "level": "Message_LEVEL_ERROR"}]
