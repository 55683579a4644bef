"""What every package builds on: errors, units, the grid, events, numba settings and plug-ins."""
