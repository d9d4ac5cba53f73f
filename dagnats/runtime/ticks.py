"""Makes the periodic jobs of a machine's processes wake together. When idle, waking is most of their cost."""

import time

_EARLY = 0.05  # of an interval: a timer that fires this early has had its tick


def until_tick(interval_seconds: float) -> float:
    """The seconds until the next multiple of the interval. The first wait of a loop can so be short."""
    left = interval_seconds - time.monotonic() % interval_seconds
    return left if left > _EARLY * interval_seconds else left + interval_seconds
