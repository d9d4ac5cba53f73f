"""What a deployment keeps in JetStream: runs, definitions, triggers, dead letters and signals."""
