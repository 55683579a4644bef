"""The model of a qubit's noise, learned from single shots at their real times, and its forecast."""
