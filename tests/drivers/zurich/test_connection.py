import pytest
import zhinst.core

from atm_drivers.twins.zurich.server import DataServer
from atm_drivers.zurich import ZurichBackend
from atm_drivers.zurich.config import ZurichSection
from atm_drivers.zurich.connection import Connection
from atm_tracker import BackendError, InputError, Options, Tracker


class Link:
    """One client's link to the twin, which can break."""

    def __init__(self, server):
        self.server, self.open = server, True

    def __getattr__(self, name):
        if not self.open:
            raise RuntimeError("Connection invalid")
        return getattr(self.server, name)

    def connect(self):
        self.open = True

    def disconnect(self):
        self.open = False


@pytest.mark.slow
def test_after_a_lost_connection_it_reconnects_and_resumes_from_the_last_carrier(
    shipped, monkeypatch
):
    config = shipped(zurich__serial="DEV777", zurich__host="lab-pc", sim__larmor="18.002 GHz")
    server, links = DataServer(config, Options(1)), []
    monkeypatch.setattr("atm_drivers.sequencer.run_ahead.Clock", lambda: server)

    def connect(host, port, level, **_):
        assert (host, port) == ("lab-pc", 8004)
        links.append(Link(server))
        return links[-1]

    monkeypatch.setattr(zhinst.core, "ziDAQServer", connect)
    with Tracker(config) as tracker:
        before = tracker.run(1500)
        links[0].disconnect()
        tracker.step()
        assert "dev777: RuntimeError: Connection invalid" in tracker.status.reason
        tracker.step()
        assert tracker.status.carrier_hz == pytest.approx(before.carrier_hz, abs=100e3)
        assert tracker.run(1200).state == "locked"
    assert [link.open for link in links] == [False, False]


def test_an_unreachable_data_server_is_a_failed_run(cli, repo, monkeypatch):
    def connect(*arguments, **keywords):
        raise RuntimeError("Connection refused")

    monkeypatch.setattr(zhinst.core, "ziDAQServer", connect)
    done = cli("run", repo / "configs/shfsg.toml", "--set", "zurich.serial=dev1")
    assert (done.code, done.err) == (1, "dev1: RuntimeError: Connection refused\n")


@pytest.mark.slow
@pytest.mark.parametrize("package", ["zhinst.toolkit", "zhinst.qcodes"])
def test_an_open_instrument_is_used_with_no_second_connection(shipped, package):
    config = shipped()
    link = Link(DataServer(config, Options(1)))
    vendor = pytest.importorskip(package + ".session")
    session = vendor.Session(link.host, link.port, connection=link)
    device = session.connect_device("dev1234")
    try:
        with Tracker(
            config, backend=ZurichBackend(config, device=device, clock=link.server)
        ) as tracker:
            assert tracker.run(800).state == "locked"
            assert device.sgchannels[0].output.on() == 1
            link.disconnect()
            assert tracker.run(1200).state == "locked"
        assert device.sgchannels[0].output.on() == 0
        with pytest.raises(InputError, match="it says dev9, but the device given is dev1234"):
            ZurichBackend(shipped(zurich__serial="dev9"), device=device)
    finally:
        if package == "zhinst.qcodes":
            device.close()
            session.close()


def test_something_that_is_no_instrument_is_refused(shipped):
    with pytest.raises(InputError, match="device: str must be an instrument"):
        ZurichBackend(shipped(), device="dev1234")


@pytest.mark.parametrize(
    ("labone", "remedy"),
    [
        ("25.4.1.17", r'LabOne 25\.04, .* pip install "zhinst-core==25\.4\.\*"'),
        ("99.10.0.1", r'pip install "zhinst-core==99\.10\.\*"'),
        ("25.1.1.65", r"needs LabOne 25\.04 or later"),
    ],
)
def test_another_labone_is_refused_with_its_remedy(shipped, monkeypatch, labone, remedy):
    config = shipped(zurich__serial="dev1")
    link = Link(DataServer(config, Options(1)))
    link.server.labone = labone

    def connect(host, port, level, allow_version_mismatch):
        if not allow_version_mismatch:
            raise RuntimeError("Version mismatch detected.")
        return link

    monkeypatch.setattr(zhinst.core, "ziDAQServer", connect)
    monkeypatch.setattr(zhinst.core, "__version__", "26.7.2.5")
    with pytest.raises(BackendError, match=remedy):
        Connection(config.section(ZurichSection)).open()
    assert not link.open
