"""Shared memory, where the processes of a node show that they are ready and alive."""

import mmap
import time


class Board:
    """Made before the first fork. Each process has a seat, numbered from 0."""

    def __init__(self, seats: int) -> None:
        self._beats = memoryview(mmap.mmap(-1, 8 * seats)).cast("d")
        # One byte for each seat, and one for the supervisor, which is cleared when it stops.
        self._ready = mmap.mmap(-1, seats + 1)
        self._ready[-1] = 1

    def beat(self, seat: int) -> None:
        self._beats[seat] = time.monotonic()

    def silence(self, seat: int) -> float:
        """Seconds since the last beat."""
        return time.monotonic() - self._beats[seat]

    def set_ready(self, seat: int, ready: bool) -> None:
        self._ready[seat] = ready

    def set_stopping(self) -> None:
        self._ready[-1] = 0

    def node_is_ready(self) -> bool:
        return all(self._ready[:])
