"""The forecast over the wire, and faults that a service has to outlive."""

import os
import signal
import sys
import time

import pytest

from atm_tracker import Client, InputError, Rule, Service, load_run

pytestmark = pytest.mark.slow
MAINS = [{"kind": "tone", "amplitude": "100 kHz", "frequency": "50 Hz"}]


def test_a_client_and_the_stream_get_the_forecast(config):
    with Service(config.replace({"sim.noise": MAINS}), seed=1) as service:
        client = Client(service.control_address, timeout_s=20)
        client.wait_until_locked()
        status = client.retrack(5000)
        forecast = client.forecast()
        assert forecast.noise == status.forecast.noise == service.tracker.forecast().noise
        assert forecast.now_s > status.forecast.now_s >= forecast.time_s == status.time_s
        assert forecast.tones[0].amplitude_hz == pytest.approx(100e3, rel=0.1)
        assert next(client.stream("status")).forecast.noise == forecast.noise


def test_a_forecast_is_of_one_qubit(config):
    two = config.replace({"qubits": [{"name": "A"}, {"name": "B"}], "qubit": {}})
    with Service(two, seed=1) as service:
        client = Client(service.control_address, timeout_s=20)
        with pytest.raises(InputError, match=r"client.of\('A'\)"):
            client.of("*").forecast()
        assert client.of("B").wait_until_locked().forecast.time_s > 0


def _counting(up, count):
    return (6000 if up else -6000) // (1 if count < 1000 else 0), count + 1


def test_a_rule_that_raises_leaves_the_service_in_a_fault_that_names_it(config):
    with Service(config, rule=Rule(_counting, {"count": 0}), seed=1) as service:
        client, deadline_s = Client(service.control_address, timeout_s=20), time.monotonic() + 60
        while (status := client.status()).state != "fault" and time.monotonic() < deadline_s:
            time.sleep(0.01)
        assert "_counting(" in status.reason and "ZeroDivisionError" in status.reason
        assert client.status().shots == status.shots


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGSTOP")
def test_a_process_that_stood_still_has_to_show_the_lock_again(serve, tmp_path):
    process, said = serve("--out", "run")
    client = Client(said["control"], timeout_s=20)
    before = client.wait_until_locked()
    os.kill(process.pid, signal.SIGSTOP)
    time.sleep(2.5)
    os.kill(process.pid, signal.SIGCONT)
    client.retrack(1000), client.stop(), process.wait(60)
    run = load_run(tmp_path / "run")[before.shots - 1 :]
    after = (run.time_s[1:] - run.time_s[:-1]).argmax() + 1
    assert run.time_s[after] - run.time_s[after - 1] > 2
    assert run.locked[after - 1] and not run.locked[after]
