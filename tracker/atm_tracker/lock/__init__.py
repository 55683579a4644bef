"""Whether the tracker is locked, and the search when it is not."""
