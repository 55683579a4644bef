"""Probes, and the qubit's response to them."""
