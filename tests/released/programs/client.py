"""Use every command and stream of the service at the given address, as a program of d3e3107 did."""

import sys
import threading
from itertools import islice

import atm_tracker
from atm_tracker import Client, Event, InputError, Shots, Status

address, *keys = sys.argv[1:]
client = Client(address, keys=keys[0] if keys else None, timeout_s=120)
assert abs(client.wait_until_locked(200).carrier_hz - 18e9) < 1e6

shots = next(client.stream())
assert isinstance(shots, Shots) and abs(shots.carrier_hz - 18e9).max() < 3e6
for column in (shots.time_s, shots.outcome, shots.probe, shots.locked, shots.larmor_hz):
    assert len(column) == len(shots)

stream = client.stream(["status", "events"])
assert isinstance(next(stream), Status | Event)
threading.Timer(0.1, client.relock).start()
assert any(isinstance(message, Event) for message in islice(stream, 400))
stream.close()

with client.held() as status:
    assert (status.state, len(status.holders)) == ("held", 1)
    assert client.retrack(70).shots == status.shots + 70
assert client.hold().holders == ["operator"]
client.configure(kind="fixed", gain="20 kHz")
assert client.set_carrier(18.0001e9).carrier_hz == 18.0001e9
try:
    client.set_carrier(1e9)
    sys.exit("a carrier outside the band was taken")
except InputError:
    pass
client.resume()
client.wait_until_locked(200)
with client.watch_lock() as watch:
    pass
assert watch.held, watch.reason
state = client.full_state()
assert state.config["controller"]["gain"] == "20 kHz" and state.events and state.record
client.stop()
print(atm_tracker.__file__)
