"""Reading a run's shots, and the sums over them that need no model of the qubit."""
