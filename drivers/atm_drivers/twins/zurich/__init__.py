"""A Zurich Instruments twin: a stand-in for the data server, behind the real zhinst-toolkit."""

from atm_drivers.twins.zurich.backend import open_group, open_twin

__all__ = ["open_group", "open_twin"]
