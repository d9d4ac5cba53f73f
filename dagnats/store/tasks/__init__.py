"""A task's way from its queue to its ack, which workers and bridges share."""
