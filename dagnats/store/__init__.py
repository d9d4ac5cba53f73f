"""All that touches NATS and JetStream. Internal."""
