"""The self-test: steps that try a back end's instruments, with no qubit.

A back end names a function in the entry point group `atm_tracker.selftests`. It takes the config
and the options, and yields `Step`s. Each step is run before the next is asked for, and the
generator is closed at the end, so a `with` block in it releases the instruments.
"""

import traceback
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from typing import Literal

from atm_tracker.base.errors import BackendError, InputError


@dataclass(frozen=True)
class Found:
    """What a step that passes has seen."""

    text: str
    figures: Mapping[str, float | str] = field(default_factory=dict)
    """For the report, in SI units."""
    warning: str = ""
    """What to do about something that is allowed, but unwise."""


class Failed(Exception):
    """A step failed, and knows a better remedy than its usual one."""

    def __init__(self, found: str, remedy: str) -> None:
        super().__init__(found)
        self.remedy = remedy


class Skipped(Exception):
    """A step does not apply to this setup. The message says why."""


@dataclass(frozen=True)
class Step:
    name: str
    check: Callable[[], str | Found]
    """Returns what it found. Any exception but `Skipped` fails the step."""
    remedy: str
    plays: str = ""
    """What it sends to the outputs, if anything. The user is told first."""
    essential: bool = False
    """Whether the later steps are skipped if this one fails, or is not allowed to play."""


Steps = Generator[Step, None, None]


@dataclass(frozen=True)
class StepResult:
    name: str
    result: Literal["pass", "warn", "fail", "skip"]
    found: str
    remedy: str = ""
    figures: Mapping[str, float | str] = field(default_factory=dict)
    traceback: str = ""


def run_steps(
    steps: Steps, announce: Callable[[str], object], *, play: bool = True
) -> Generator[StepResult, None, None]:
    """Each step's result, as it comes. `announce` is told what a step plays, before it does."""
    blocker = ""
    try:
        with closing(steps):
            for step in steps:
                if blocker:
                    yield StepResult(step.name, "skip", f"it needs the step {blocker!r}")
                    continue
                if withheld := step.plays and not play:
                    result = StepResult(step.name, "skip", f"it would play {step.plays}")
                else:
                    if step.plays:
                        announce(step.plays)
                    result = _run(step)
                if step.essential and (withheld or result.result == "fail"):
                    blocker = step.name
                yield result
    except Exception as error:
        yield _failure("clean-up", error, "Check the instruments' outputs and settings by hand.")


def _run(step: Step) -> StepResult:
    try:
        found = step.check()
    except Skipped as reason:
        return StepResult(step.name, "skip", str(reason))
    except Exception as error:
        return _failure(step.name, error, step.remedy)
    if isinstance(found, str):
        return StepResult(step.name, "pass", found)
    result: Literal["pass", "warn"] = "warn" if found.warning else "pass"
    return StepResult(step.name, result, found.text, found.warning, found.figures)


def _failure(name: str, error: Exception, remedy: str) -> StepResult:
    ours = isinstance(error, Failed | BackendError | InputError)
    return StepResult(
        name,
        "fail",
        str(error) if ours else f"{type(error).__name__}: {error}",
        error.remedy if isinstance(error, Failed) else remedy,
        traceback="".join(traceback.format_exception(error)),
    )
