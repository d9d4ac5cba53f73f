"""Metrics, spans and logs. None of it may hold up or fail a run."""
