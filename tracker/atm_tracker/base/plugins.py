"""Back ends, their twins, their config sections and their commands, found through entry points."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Literal


@cache
def plugins(
    group: Literal["backends", "twins", "sections", "commands", "selftests", "compilers"],
) -> dict[str, EntryPoint]:
    """The entry points of `atm_tracker.<group>` by name. None of them is imported yet."""
    return {point.name: point for point in entry_points(group=f"atm_tracker.{group}")}
