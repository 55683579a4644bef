"""The tracking shot as a QUAM macro. Importing this needs the package quam."""

from quam.components.macro import QubitMacro
from quam.core import quam_dataclass

from atm_drivers.opx.macro import Macro


@quam_dataclass
class TrackingShot(QubitMacro):  # type: ignore[misc]
    """`qubit.apply("track", macro=macro)` plays one tracking shot.

    The fields name other macros of the qubit. `measure` has to return a QUA bool. The QUA variables
    stay in `macro`, since they belong to one program, and cannot be saved with the QUAM state.
    """

    initialize: str = "initialize"
    measure: str = "measure"

    def apply(self, *, macro: Macro) -> None:
        self.qubit.apply(self.initialize)
        self.qubit.align()
        macro.probe()
        self.qubit.align()
        macro.update(self.qubit.apply(self.measure))
        self.qubit.align()
