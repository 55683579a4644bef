"""The config file: its sections, and loading it with every mistake reported at once."""

from atm_tracker.config.loading import Config, load_config

__all__ = ["Config", "load_config"]
