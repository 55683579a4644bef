"""ZMQ streams and commands: the messages, the service's two sockets, and the client."""
