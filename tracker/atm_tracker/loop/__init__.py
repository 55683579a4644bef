"""The loop that is the same for every back end: `Tracker` and `track`."""
