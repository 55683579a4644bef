"""The quantum machine that we play on: our own, or a borrowed one."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from qm import QopCaps, QuantumMachinesManager

from atm_drivers.opx.config import OpxSection
from atm_drivers.opx.drive import Drive, QuaConfig, plain_copy
from atm_drivers.opx.job import vendor_errors
from atm_tracker.driver_api import BackendError, InputError

_LEAST_QOP2 = (2, 6)  # which mends wrong results of calculations


def connect(opx: OpxSection) -> Any:
    """The SDK would take a missing host or port from the user's settings file."""
    if opx.host is None:
        raise InputError("opx.host: a real run needs it. With no instrument, use --dry-run.")
    return QuantumMachinesManager(
        opx.host,
        opx.port,
        cluster_name=opx.cluster,
        timeout=opx.timeout_s,
        log_level=logging.getLogger("qm").getEffectiveLevel(),
        follow_gateway_redirections=opx.follow_redirects,
    )


class Connection:
    """`machine` is an open one of the user's. It and `opx.machine` are borrowed: never closed."""

    def __init__(self, opx: OpxSection, machine: Any = None) -> None:
        self._opx, self._given, self.machine = opx, machine is not None, machine
        self.manager: Any = None
        self.version = ""
        self.notes: list[str] = []
        """What the user should know."""
        self._own_id: str | None = None
        self._leave_open = False

    @property
    def borrowed(self) -> bool:
        return self._given or self._opx.machine is not None

    def connect(self) -> None:
        """Also after a fault. Our own machine is taken up again if it is still open."""
        if self._given:
            return
        with vendor_errors():
            self.manager = self.manager or connect(self._opx)  # Its channel mends itself.
            wanted, open_ids = self._opx.machine or self._own_id, self.manager.list_open_qms()
            self.machine = self.manager.get_qm(wanted) if wanted in open_ids else None
            self.version = self.manager.version().QOP or ""
        if self._opx.machine and self.machine is None:
            raise InputError(
                f"opx.machine: {wanted!r} is not open. Open: {', '.join(open_ids) or 'none'}."
            )
        if (
            self.version
            and not self.notes
            and tuple(map(int, self.version.split(".")[:2])) < _LEAST_QOP2
        ):
            self.notes.append(
                f"QOP {self.version} can compute wrongly, which would stop the run as a mismatch. "
                "Update it to 2.6.0 or later."
            )

    def borrowed_config(self) -> QuaConfig:
        with vendor_errors():
            qua_config: QuaConfig = plain_copy(self.machine.get_config())
        return qua_config

    def open(self, qua_config: QuaConfig, found: QuaConfig, drives: Sequence[Drive]) -> None:
        """Have a machine with our probes, without closing anyone else's.

        `qua_config` has them, and `found` is the lab's or the borrowed machine's.
        """
        for drive in drives:
            if self.borrowed and not drive.is_in(found):
                raise InputError(
                    f"opx.element: on the borrowed machine, {drive.element!r} lacks this config's "
                    "probes. Open it with QuaTracker(config, qua_config).qua_config."
                )
        if self.machine is not None:
            return
        if qua_config.get("octaves") and not self._opx.follow_redirects:
            raise InputError("opx.follow_redirects: it must be true for the SDK to find an Octave.")
        supports = self.manager.capabilities.supports
        keep = supports(QopCaps.keeping_dc_offsets) and not supports(QopCaps.qop3)
        try:
            with vendor_errors():
                self.machine = self.manager.open_qm(
                    qua_config,
                    close_other_machines=False,
                    keep_dc_offsets_when_closing=keep,
                )
        except BackendError as error:
            if "Config" in type(error.__cause__).__name__:
                raise InputError(f"opx.file: the SDK refuses the QUA config. {error}") from None
            with vendor_errors():
                others = ", ".join(self.manager.list_open_qms())
            hint = f" These machines are open, and opx.machine can borrow one: {others}."
            raise BackendError(f"{error}{hint if others else ''}") from error
        self._own_id = self.machine.id
        self._leave_open = not keep and _has_offsets(qua_config, drives)
        if self._leave_open:
            self.notes.append(
                f"The machine {self._own_id} will be left open, since closing it would reset its "
                f'DC offsets. Next time, borrow it with opx.machine = "{self._own_id}".'
            )

    def close(self) -> None:
        """Our own machine stays open if closing it would move a gate, or cancel someone's job."""
        if self._own_id and self.machine is not None and not self._leave_open:
            with suppress(BackendError), vendor_errors():
                if not self._in_use():
                    self.machine.close()
        self._own_id = None
        if self.manager is not None:
            manager, self.manager, self.machine = self.manager, None, None
            manager.close()

    def _in_use(self) -> bool:
        if hasattr(self.machine, "add_to_queue"):
            return bool(self.machine.get_jobs(status=["In queue", "Running"]))
        return bool(self.machine.queue.count or self.machine.get_running_job())


def _has_offsets(qua_config: QuaConfig, drives: Sequence[Drive]) -> bool:
    """On any output but the drives', whose offsets only null the mixer."""
    ours = {address for drive in drives for address in drive.ports}
    for name, controller in qua_config.get("controllers", {}).items():
        for fem, module in controller.get("fems", {None: controller}).items():
            for number, port in module.get("analog_outputs", {}).items():
                address = (name, number) if fem is None else (name, fem, number)
                if port.get("offset") and address not in ours:
                    return True
    return False
