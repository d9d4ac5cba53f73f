"""NATS and JetStream: connecting, publishing, consuming and KV. It knows nothing of workflows."""
