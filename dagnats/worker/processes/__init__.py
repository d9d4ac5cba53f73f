"""Handlers with `process=True`, which run in forks of the worker."""
