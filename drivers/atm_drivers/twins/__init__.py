"""Stand-ins behind the vendors' own Python APIs, with the simulated qubit behind them."""
