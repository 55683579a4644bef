"""Run a QUA program on the host, for the check before a job and for the twin.

QM's compiler lives on the instrument, and the SDK checks neither types nor ranges. So this refuses
whatever the manual leaves open, and whatever it does not model.
"""

from atm_drivers.opx.interpreter.elements import Played, Wiring
from atm_drivers.opx.interpreter.expressions import QuaFault
from atm_drivers.opx.interpreter.processor import Processor, logical_part

__all__ = ["Played", "Processor", "QuaFault", "Wiring", "logical_part"]
