"""The `bayes` controller: a grid filter and a Kalman filter, with the probes' true responses."""

from atm_tracker.control.bayes.controller import BayesController

__all__ = ["BayesController"]
