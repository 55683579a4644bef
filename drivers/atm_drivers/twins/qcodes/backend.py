"""The real back end, with each instrument's address changed to that of its twin."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import count

from atm_drivers.qcodes.backend import QcodesBackend
from atm_drivers.qcodes.config import QcodesSection
from atm_drivers.qcodes.factory import check_factory
from atm_drivers.qcodes.station import Entry, address_of, check_addresses, needed, read_station
from atm_drivers.twins.clock import VirtualClock
from atm_drivers.twins.qcodes.awgs import Awg5014, Awg70000
from atm_drivers.twins.qcodes.instruments import Keysight34465a, Sgs100a
from atm_drivers.twins.qcodes.scpi import ScpiInstrument, Server
from atm_drivers.twins.qcodes.stand_ins import stand_ins
from atm_drivers.twins.qcodes.vxi11 import Vxi11Server
from atm_drivers.twins.qcodes.wiring import TwinWiring
from atm_tracker.driver_api import Config, InputError, Options

_DRIVERS = "qcodes.instrument_drivers."
_TWINS: dict[str, Callable[[TwinWiring], ScpiInstrument]] = {
    "TektronixAWG5014": Awg5014,
    "TektronixAWG5208": partial(Awg70000, model="AWG5208"),
    "TektronixAWG70002A": partial(Awg70000, model="AWG70002A"),
    "TektronixAWG70002B": partial(Awg70000, model="AWG70002B"),
    "RohdeSchwarzSGS100A": Sgs100a,
    "Keysight34465A": Keysight34465a,
}
_WITHOUT_A_STATION: dict[str, Entry] = {
    "awg": {"type": f"{_DRIVERS}tektronix.TektronixAWG5014"},
    "carrier": {
        "type": f"{_DRIVERS}rohde_schwarz.RohdeSchwarzSGS100A",
        "parameters": {"IQ_state": {"initial_value": True}, "status": {"initial_value": True}},
    },
    "readout": {"type": f"{_DRIVERS}Keysight.Keysight34465A"},
}
_NOT_CALLED = (
    "qcodes.factory is not called in a dry run, as it could reach real instruments. "
    "An ideal AWG, source and digitiser stand in"
)
_numbers_in_use: set[int] = set()


class TwinBackend(QcodesBackend):
    """It has the twins' clock, and each shot gains the true Larmor frequency."""

    def attach(self, wiring: TwinWiring, servers: dict[str, Server]) -> None:
        self.wiring, self.servers = wiring, servers
        self.clock, self._opened_s = wiring.clock, 0.0
        self.warn(*wiring.sensed.warnings)

    def _take(self) -> None:
        self.wiring.begin_turn()
        super()._take()
        self.wiring.compute_responses()

    def read(self) -> int:
        if self.wiring.failure:
            raise self.wiring.failure
        return super().read()

    def true_larmor_hz(self) -> float:
        return self.wiring.qubit.last_larmor_hz


def open_twin(config: Config, options: Options) -> TwinBackend:
    wiring = TwinWiring(config, options, VirtualClock(options.real_time))
    entries = station_of(config)
    if config.section(QcodesSection).factory:
        return with_stand_ins(config, wiring)
    with ExitStack() as resources:
        servers = {}
        for name in entries:
            servers[name], entries[name] = serve_twin(name, entries[name], wiring, resources)
        backend = TwinBackend._open(config, entries, resources.pop_all())
    backend.attach(wiring, servers)
    return backend


def station_of(config: Config) -> dict[str, Entry]:
    """The instruments that get a twin."""
    section = config.section(QcodesSection)
    check_addresses(section, entries := read_station(section))
    if section.factory:
        check_factory(section.factory)
        return {}
    if section.station is None:
        return {name: _WITHOUT_A_STATION[key] for key, name in needed(section).items()}
    return entries


def with_stand_ins(config: Config, wiring: TwinWiring) -> TwinBackend:
    backend = TwinBackend(config, **stand_ins(config, wiring))
    backend.attach(wiring, {})
    backend.warn(_NOT_CALLED)
    return backend


def serve_twin(
    name: str, entry: Entry, wiring: TwinWiring, resources: ExitStack
) -> tuple[Server, Entry]:
    """The server of an instrument's twin, and the entry that leads there."""
    server = _transport(entry)(_twin_of(name, entry["type"])(wiring))
    resources.callback(server.close)
    # QCoDeS wants each name once. The lowest free number keeps a self-test's report the same.
    _numbers_in_use.add(number := next(n for n in count(1) if n not in _numbers_in_use))
    resources.callback(_numbers_in_use.discard, number)
    return server, _redirected(entry, server, f"{name}_twin{number}")


def _twin_of(name: str, driver: str) -> Callable[[TwinWiring], ScpiInstrument]:
    """Only known drivers are run, as any other might connect to something of its own accord."""
    twin = _TWINS.get(driver.rpartition(".")[2].replace("_", ""))
    if twin is None or not driver.startswith(_DRIVERS):
        raise InputError(
            f"--dry-run: {name} is a {driver}, which has no twin. "
            f"There are twins for these drivers of QCoDeS: {', '.join(_TWINS)}."
        )
    return twin


def _transport(entry: Entry) -> type[Server]:
    """VXI-11 stands in for every transport that has an end mark and a device clear."""
    return Server if (address_of(entry) or "SOCKET").upper().endswith("SOCKET") else Vxi11Server


def _redirected(entry: Entry, server: Server, name: str) -> Entry:
    """The entry with nothing left that could reach the real instrument, or one of its name."""
    kept = {key: entry[key] for key in ("type", "parameters", "add_parameters") if key in entry}
    given = entry.get("init") or {}
    init = {key: given[key] for key in ("timeout", "terminator", "device_clear") if key in given}
    if not isinstance(server, Vxi11Server):
        init |= {"terminator": "\n", "device_clear": False}
    init |= {"name": name, "visalib": "@py"}
    return kept | {"address": server.address, "enable_forced_reconnect": False, "init": init}
