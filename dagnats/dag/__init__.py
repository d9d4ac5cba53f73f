"""Definitions, run state and `advance`: no I/O, clock or randomness. Internal."""
