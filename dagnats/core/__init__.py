"""Run state, and `advance`, which makes every decision about a run: no I/O, clock or randomness."""
