"""Bind the service's sockets."""

import zmq

from atm_tracker.base.errors import InputError
from atm_tracker.config.sections import StreamSection
from atm_tracker.service.keys import Gatekeeper

JOIN_S = 10.0  # for a socket's thread to end
_BACKLOG = 500  # messages a qubit that a slow subscriber may be behind: 10 s or more
_CUT_OFF_BYTES = 64 * 2**20  # a larger request is not even read: its connection is dropped


class Sockets:
    """The PUB and the ROUTER socket. Each is handed to one thread."""

    def __init__(self, section: StreamSection, qubits: int = 1) -> None:
        self._context = zmq.Context[zmq.Socket[bytes]]()
        self._context.setsockopt(zmq.LINGER, 0)
        self._context.setsockopt(zmq.SNDTIMEO, 1000)  # PUB, ROUTER and REP drop, and never wait.
        self.publish, self.control = self._context.socket(zmq.PUB), self._context.socket(zmq.ROUTER)
        self.publish.sndhwm, self.publish.maxmsgsize = _BACKLOG * qubits, 1024
        self.control.rcvhwm, self.control.sndhwm = 2, 100
        self.control.maxmsgsize = _CUT_OFF_BYTES
        try:
            self.gatekeeper = Gatekeeper(self._context, section.keys)
            self.gatekeeper.guard(self.publish)
            self.gatekeeper.guard(self.control)
            self.publish_address = _bind(self.publish, "stream.publish", section.publish)
            self.control_address = _bind(self.control, "stream.control", section.control)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._context.destroy(linger=200)  # long enough for the last reply to leave


def _bind(socket: zmq.Socket[bytes], key: str, address: str) -> str:
    try:
        socket.bind(address)
    except zmq.ZMQError as error:
        if error.errno == zmq.EADDRINUSE:
            raise InputError(
                f"{key}: the port of {address} is in use. Is another service running? "
                "Stop it, or give a free port."
            ) from None
        raise InputError(
            f"{key}: {address} cannot be bound: {zmq.strerror(error.errno or 0)}. "
            "The host must be an IP address of this computer."
        ) from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)
