"""The record of a run: one folder of JSON and appended .npy files."""
