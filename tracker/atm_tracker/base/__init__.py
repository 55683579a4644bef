"""What every room builds on: errors, units, the grid, events, numba settings and plug-ins."""
