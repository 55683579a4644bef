import time

from atm_drivers.twins.clock import VirtualClock


def test_virtual_time_moves_by_sleeping_alone_and_never_back():
    clock = VirtualClock()
    clock.sleep(3600)
    clock.sleep(-5)
    clock.sleep_until(10)
    assert clock.now_s() == 3600
    clock.sleep_until(7200)
    assert clock.now_s() == 7200


def test_in_real_time_it_moves_by_itself():
    clock = VirtualClock(real_time=True)
    time.sleep(0.02)
    assert clock.now_s() > 0.01
