"""How often Python looks for reference cycles, in a process that is ours."""

import gc

# With the default of 700, the runs and requests that are in flight get walked again and again.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_PYTHON_DEFAULTS = (700, 2000)  # until 3.12, and since


def collect_less_often(*older_generations: int) -> None:
    """Unless the program has chosen a threshold of its own."""
    if gc.get_threshold()[0] in _PYTHON_DEFAULTS:
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *older_generations)
