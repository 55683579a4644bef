"""Reading the files that users bring, and writing outputs without replacing any."""
