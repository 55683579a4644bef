"""Recompute the ATM paper's figures, and check its quantitative claims."""

from atm_sim.reproduce.claims import Claim
from atm_sim.reproduce.paper import reproduce_paper

__all__ = ["Claim", "reproduce_paper"]
