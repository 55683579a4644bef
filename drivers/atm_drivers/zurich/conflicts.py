"""What two qubits of one config cannot have in common on one instrument."""

from collections.abc import Iterator

from atm_drivers.zurich.keys import CHANNELS, ZurichKeys
from atm_drivers.zurich.plan import SHF_REACH_HZ, ZurichLayout, clear_centers, make_plan
from atm_drivers.zurich.settings import LOWEST_RF_HZ
from atm_tracker.driver_api import Config, InputError, Problem, hz, key_of


def instrument_of(config: Config) -> tuple[str, int, str | None]:
    """Qubits with no serial number count as being on one instrument."""
    zurich = config.section(ZurichKeys)
    return zurich.host, zurich.port, zurich.serial


def conflicts(first: Config, second: Config) -> Iterator[Problem]:
    if instrument_of(first) != instrument_of(second):
        return
    one, other = first.section(ZurichKeys), second.section(ZurichKeys)

    def equal(reason: str, *names: str) -> Iterator[Problem]:
        for name in names:
            if getattr(one, name) != getattr(other, name):
                yield Problem((f"zurich.{key_of(name)}",), f"it must be the same, since {reason}.")

    whole = "they have one instrument. Give another its own zurich.serial"
    if differences := list(equal(whole, "device", "options", "sample_clock_hz")):
        yield from differences
        return
    if one.channel == other.channel:
        message = f"both have {one.channel}. Each qubit needs a channel of its own, on any line."
        yield Problem(("zurich.channel",), message)
        return
    if one.readout == other.readout == "qa":
        message = 'both have "qa", and the tracker uses the QA channel for one qubit only.'
        yield Problem(("zurich.readout",), f'{message} Read the other by "ttl".')
    elif one.readout == other.readout and one.outcome_input == other.outcome_input:
        if not first.qubit.shares_sensor(second.qubit):
            message = (
                f"both read their outcome at input {one.outcome_input}. If they share a sensor, "
                "give both the same qubit.sensor, and they take turns."
            )
            yield Problem(("zurich.trigger_input",), message)
        yield from equal("they share an input", "trigger_level_v", "trigger_50_ohm")
    if CHANNELS[one.device] > 4 and one.channel // 2 == other.channel // 2:
        yield from _synthesizer(first, second)


def _synthesizer(first: Config, second: Config) -> Iterator[Problem]:
    """On the SHFQC and the SHFSG8, each pair of channels has one."""
    try:
        plans = make_plan(first), make_plan(second)
    except InputError:
        return  # That is one qubit's mistake, and is reported when it is opened.
    centers_hz = sorted(plan.center_hz for plan in plans)
    if centers_hz[0] == centers_hz[1] or centers_hz[0] < LOWEST_RF_HZ:
        return
    bands_hz = [_band_hz(plan) for plan in plans]
    low_hz, high_hz = min(bands_hz)[0], max(high for _, high in bands_hz)
    serving = [
        center_hz
        for center_hz in set.intersection(*({*clear_centers(*band)} for band in bands_hz))
        if high_hz - SHF_REACH_HZ <= center_hz <= low_hz + SHF_REACH_HZ
        and center_hz >= LOWEST_RF_HZ
    ]
    remedy = "No centre reaches both bands, so move one qubit to another pair of channels"
    if serving:
        best_hz = min(sorted(serving), key=lambda each: abs(each - (low_hz + high_hz) / 2))
        remedy = f'Set it to "{hz(best_hz)}" for both'
    channels = " and ".join(str(plan.zurich.channel) for plan in plans)
    yield Problem(
        ("zurich.center",),
        f"channels {channels} share a synthesizer, which cannot be at both "
        f"{hz(centers_hz[0])} and {hz(centers_hz[1])}. {remedy}.",
    )


def _band_hz(plan: ZurichLayout) -> tuple[float, float]:
    """At the instrument's output."""
    low_hz, high_hz = sorted(plan.center_hz + plan.oscillator_hz(k) for k in (0, plan.grid.top))
    return low_hz, high_hz
