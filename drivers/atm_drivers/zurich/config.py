"""The `[zurich]` section."""

from collections.abc import Iterator

from atm_drivers.zurich.conflicts import conflicts
from atm_drivers.zurich.keys import ZurichKeys
from atm_drivers.zurich.plan import make_plan
from atm_tracker.driver_api import Config, Grid, Problem


class ZurichSection(ZurichKeys):
    """The keys, with the answers that need their layout on the instrument."""

    def grid(self, config: Config) -> Grid:
        return make_plan(config).grid

    def conflicts(self, config: Config, other: Config) -> Iterator[Problem]:
        return conflicts(config, other)
