"""The qubit's jumps, and the two-level fluctuators behind them."""
