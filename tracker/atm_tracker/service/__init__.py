"""The tracker as a service: its wire format, its two sockets, and the client."""
