import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

# Denies every write inside the package, as an administrator's install does to a lab account.
READ_ONLY = """
import os, sys, atm_tracker
package = os.path.dirname(atm_tracker.__file__)

def deny(event, arguments):
    if event in ("open", "tempfile.mkstemp") and str(arguments[0]).startswith(package):
        if event == "tempfile.mkstemp" or os.path.isdir(arguments[0]):
            os._exit(3)  # On Windows, tempfile would retry for hours.
        if arguments[2] & (os.O_WRONLY | os.O_RDWR):
            raise PermissionError(13, "denied")

sys.addaudithook(deny)
from atm_tracker.base.jit import kernel
import atm_tracker.loop.supervisor
from atm_tracker.base.address import is_loopback
print(kernel(is_loopback).stats.cache_path)
"""


def test_a_read_only_install_caches_its_kernels_in_the_users_folder(tmp_path):
    homes = dict.fromkeys(["LOCALAPPDATA", "XDG_CACHE_HOME"], str(tmp_path))
    environment = os.environ | homes | {"NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-c", READ_ONLY]
    path = subprocess.check_output(command, env=environment, text=True, timeout=200)
    assert path.startswith(str(tmp_path / "atm-tracker"))
