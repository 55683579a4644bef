"""Find the best settings in hindsight."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product

Point = tuple[int, ...]


def minimise(cost: Callable[[Point], float], sizes: Sequence[int], stride: int = 4) -> Point:
    """The cheapest index into ladders of these sizes.

    Fringe slips make the cost rough, so every `stride`-th rung is tried in all combinations first.
    The best of them then walks downhill, diagonals included, in ever finer steps.
    """
    cost = cache(cost)
    best = min(product(*(range(size - 1, -1, -stride) for size in sizes)), key=cost)
    while stride > 1:
        stride //= 2
        while cost(nearby := min(_around(best, sizes, stride), key=cost)) < cost(best):
            best = nearby
    return best


def _around(point: Point, sizes: Sequence[int], stride: int) -> list[Point]:
    rungs = [
        [rung for rung in (index - stride, index, index + stride) if 0 <= rung < size]
        for index, size in zip(point, sizes, strict=True)
    ]
    return list(product(*rungs))
