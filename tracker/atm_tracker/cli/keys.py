"""`keys`."""

from pathlib import Path

from atm_tracker.service.keys import make_keys


def keys(folder: Path, /) -> None:
    """Make the CURVE keys that commands from another computer need.

    Parameters
    ----------
    folder
        Where to put them.
    """
    make_keys(folder)
    print(f"On the service's computer, set stream.keys to {folder}.")
    print("Give a client service.key, client.key and client.key_secret, in one folder.")
