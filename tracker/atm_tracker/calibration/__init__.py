"""Measure a setup through the ordinary back-end interface."""
