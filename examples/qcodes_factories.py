"""Factories for parts that the QCoDeS back end has no driver for. Copy one, and name it:

    [qcodes]
    factory = "qcodes_factories.py:complex_readout"

Each takes the config, and a function that opens an instrument of the Station by name. It returns
the parts that it makes. The keys of `[qcodes]` name the others.
"""

import queue
import threading

import numpy as np

# The sensor's signal for the two spin states, in volts, from your own calibration.
DOWN_V, UP_V = 0.20 + 0.10j, 0.12 + 0.16j
TIMEOUT_S = 5


def along_the_signal(volts):
    """0 for spin down and 1 for spin up, so that `readout.threshold` is about 0.5."""
    return ((np.asarray(volts) - DOWN_V) / (UP_V - DOWN_V)).real


def complex_readout(config, instrument):
    """A demodulator whose `signal` is a complex number or trace, once `arm` has been called."""
    card = instrument("card")
    return {"arm": card.arm, "readout": lambda: along_the_signal(card.signal())}


def two_channel_readout(config, instrument):
    """A digitiser whose `signal` is two numbers or two traces: I, then Q."""
    card = instrument("card")

    def readout():
        in_phase, quadrature = np.asarray(card.signal())
        return along_the_signal(in_phase + 1j * quadrature)

    return {"arm": card.arm, "readout": readout}


def blocking_digitiser(config, instrument):
    """A card whose `acquire` arms it and waits in one call, so it needs a thread of its own.

    `acquire` calls `on_armed` once a trigger would be caught. With QCoDeS's Alazar driver, the
    acquisition controller's `pre_acquire` is the place for that.
    """
    card, traces = instrument("card"), []

    def trigger(play):
        # New ones for each shot, so that a trace that comes late is never taken for the next.
        armed, done = threading.Event(), queue.Queue()

        def acquire():
            try:
                done.put(card.acquire(on_armed=armed.set))
            except Exception as error:
                done.put(error)

        threading.Thread(target=acquire, daemon=True).start()
        if not armed.wait(TIMEOUT_S):
            raise TimeoutError("the card does not arm") if done.empty() else done.get()
        play()
        if isinstance(trace := done.get(timeout=TIMEOUT_S), Exception):
            raise trace
        traces[:] = [trace]

    return {"trigger": trigger, "readout": traces.pop}
