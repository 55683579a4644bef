"""Static plots. None needs a screen."""
