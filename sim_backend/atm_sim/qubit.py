"""The simulated qubit as users hold it. Its physics is in `atm_sim.model`."""

from atm_sim.backend import simulator
from atm_sim.model import QubitModel
from atm_tracker.backends.seam import Backend, Options


class SimulatedQubit(QubitModel):
    """The qubit of `[sim]`. Time starts at zero and only moves forwards.

    `backend()`, `play`, `measure` and `wait` share one clock, so a tracker and your own pulses can
    take turns.
    """

    def backend(self) -> Backend:
        """A back end that plays on this qubit: `Tracker(config, backend=qubit.backend())`."""
        return simulator(self.config, Options(), self)
