"""Rules, and the controllers that turn an outcome into the next carrier and probe."""
