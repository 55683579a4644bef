"""A Kalman filter and smoother for single shots, and its picture of the qubit."""
