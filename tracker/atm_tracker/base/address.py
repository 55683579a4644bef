"""The TCP addresses that the service binds and clients connect to."""

import ipaddress
import re

from atm_tracker.base.errors import InputError

_TCP = re.compile(r"tcp://([A-Za-z0-9.-]{1,253}|\*):([0-9]{1,5}|\*)")


def split_address(address: str) -> tuple[str, str]:
    """The host and the port. A port of `*` or 0 asks for any free one."""
    match = _TCP.fullmatch(address)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise InputError(
            f"{address[:80]!r} is not an address like 'tcp://127.0.0.1:5556' (port up to 65535)."
        )
    return match[1], match[2]


def check_address(address: str) -> str:
    """The address as ZMQ can bind it, which rules out the name `localhost`."""
    host, port = split_address(address)
    return f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port}"


def is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(split_address(check_address(address))[0]).is_loopback
    except ValueError:
        return False
