"""The interface to the hardware, and the adapter for instruments that do one shot at a time."""
