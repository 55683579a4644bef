"""The qubit's spectrum: the edge's slope, the tones, and a model of the rest."""
