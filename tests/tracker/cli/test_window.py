import subprocess
import sys

import pytest

# Windows calls CtrlRoutine in a new thread, and ends the process when that returns.
CLOSED = """
import ctypes, os, threading, time
from atm_tracker.cli.common import stop_requests

def close_the_window():
    ctypes.windll.kernelbase.CtrlRoutine(2)
    os._exit(0)

with stop_requests() as stop:
    threading.Thread(target=close_the_window).start()
    stop.wait(60)
    time.sleep(0.3)
    print("gave the instruments back", flush=True)
"""


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows closes a console like this")
def test_closing_the_console_leaves_time_to_stop():
    done = subprocess.run([sys.executable, "-c", CLOSED], capture_output=True, timeout=200)
    assert b"gave the instruments back" in done.stdout
