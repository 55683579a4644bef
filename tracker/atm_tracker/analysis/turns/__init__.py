"""Records in which the tracker takes turns with its user, and what the qubit did in between."""
