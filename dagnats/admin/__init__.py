"""Operators' tools for a whole store: backup, repair, rebuild, retention and checks."""
