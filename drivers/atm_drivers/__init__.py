"""Back ends for real instruments, and the twins that stand in for them in a dry run."""
