"""The Larmor frequency at any time, from the shots before it and after it."""
