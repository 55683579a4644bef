"""`monitor`."""

from importlib.util import find_spec

from atm_tracker.base.errors import InputError
from atm_tracker.cli.common import Switch
from atm_tracker.cli.ctl import Control, Keys, ServiceConfig, connect


def monitor(
    *,
    control: Control = None,
    keys: Keys = None,
    config: ServiceConfig = None,
    port: int = 5006,
    no_browser: Switch = False,
) -> None:
    """Watch a running service in a browser. The page is served on this computer only.

    Parameters
    ----------
    port
        The page's port. 0 takes any free one.
    no_browser
        Only print the page's address.
    """
    require_bokeh()
    if not 0 <= port <= 65535:
        raise InputError(f"--port: {port} must be from 0 to 65535.")
    from atm_tracker.monitor.server import serve_page

    serve_page(connect(config, control, keys, timeout_s=2.0), port, open_browser=not no_browser)


def require_bokeh() -> None:
    if find_spec("bokeh") is None:
        raise InputError("The live view needs Bokeh. Install atm-tracker with its [monitor] extra.")
