"""Hand instruments from qubit to qubit, and back to the user once no qubit wants them."""

from contextlib import ExitStack, suppress

from atm_drivers.qcodes.rack import Rack


class Turns:
    """Each rack saves the settings that it finds, so they are given back last first."""

    def __init__(self) -> None:
        self._borrowers: list[Rack] = []
        self._wanting: set[Rack] = set()
        self._present: Rack | None = None
        self._failed: set[Rack] = set()

    @property
    def faulty(self) -> bool:
        """Whether some qubit's last turn ended in a fault."""
        others = self._failed - {self._present}
        return bool(others or (self._present and not self._present.in_step))

    def begin(self, rack: Rack) -> None:
        """Call before `rack` touches an instrument."""
        before, self._present = self._present, rack
        if before and before is not rack:
            (self._failed.discard if before.in_step else self._failed.add)(before)
            with suppress(Exception):  # A shared instrument's fault shows in the next step.
                before.step_aside()
        self._borrowers += [rack] * (rack not in self._borrowers)
        self._wanting.add(rack)

    def leave(self, rack: Rack) -> None:
        """`rack` needs no more turns for now."""
        self._wanting.discard(rack)
        if not self._wanting:
            self.give_back()
        elif rack is self._present:
            self._present = None
            rack.step_aside()

    def give_back(self) -> None:
        before, self._present = self._present, None
        if before and before is not self._borrowers[-1]:
            with suppress(Exception):
                before.step_aside()
        try:
            with ExitStack() as returning:
                for rack in self._borrowers:
                    returning.callback(rack.give_back)
        finally:
            self._borrowers = [rack for rack in self._borrowers if rack.borrowed]
