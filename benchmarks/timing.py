"""What the benchmarks share."""

import time


def best_s(function, repeats=7):
    """The shortest of several calls, after one that warms up."""
    function()
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)
