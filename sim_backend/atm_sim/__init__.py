"""The simulated qubit, its noise, and studies that run on it."""
