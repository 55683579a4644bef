"""Named arrays in binary files. Nothing is unpickled, and nothing is loaded before it is picked."""
