"""A service's status in words, for `ctl` and the live view alike."""

from collections.abc import Mapping

from atm_tracker.base.status import Status
from atm_tracker.base.units import hz, seconds
from atm_tracker.service.messages import ServiceStatus


def health_rows(status: Status) -> list[tuple[str, str]]:
    """What the check shots say, as labels and values."""
    shares = (
        ("contrast", status.contrast),
        ("false up", status.false_up),
        ("false down", status.false_down),
    )
    rows = [(label, f"{share:.2f}") for label, share in shares if share is not None]
    if status.edge_width_hz is not None:
        rows.append(("edge width", hz(status.edge_width_hz, 2)))
    return rows or [("contrast", "not measured")]


def overview_rows(qubits: Mapping[str, ServiceStatus]) -> list[tuple[str, str]]:
    """A line for each qubit, and under it its holders and warnings."""
    rows = []
    for name, status in qubits.items():
        line = f"{status.state:<9}  {hz(status.carrier_hz, 11):<16}  {status.reason}"
        rows.append((name + " (simulated)" * status.simulated, line))
        rows += [("", f"held by {', '.join(status.holders)}")] * bool(status.holders)
        rows += [("", f"warning: {warning}") for warning in warning_lines(status)]
    return rows


def warning_lines(status: ServiceStatus) -> list[str]:
    """The last warnings with their ages, the newest first."""
    return [
        f"{warning.message} ({seconds(max(round(warning.age_s), 1), 3)} ago)"
        for warning in reversed(status.warnings)
    ]
