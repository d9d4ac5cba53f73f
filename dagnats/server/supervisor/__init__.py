"""`dagnats serve`: settings, the embedded NATS server, and the processes of a node."""
