"""Back ends, their twins, their config sections and their commands, found through entry points."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from atm_tracker.base.errors import InputError

Group = Literal["backends", "twins", "sections", "commands", "selftests", "compilers"]


@cache
def plugins(group: Group) -> dict[str, EntryPoint]:
    """The entry points of `atm_tracker.<group>` by name. None of them is imported yet."""
    return {point.name: point for point in entry_points(group=f"atm_tracker.{group}")}


@contextmanager
def load_plugin(group: Group, kind: str, beside: str | None = None) -> Iterator[Any]:
    """A back end's entry point, or what its module has under the name `beside`, or else None.

    Call it inside the block: a vendor's package may be missed only then.
    """
    point = plugins(group)[kind]
    try:
        yield getattr(import_module(point.module), beside, None) if beside else point.load()
    except ModuleNotFoundError as error:
        raise InputError(
            f"backend.kind: {kind!r} needs the package {error.name}. "
            f"Install atm-tracker with its [{kind}] extra."
        ) from None
