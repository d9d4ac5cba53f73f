"""Shared memory, where the processes of a node show that they are ready and alive."""

import mmap
import time


class Heartbeats:
    """Made before the first fork. Each process has a position, numbered from 0."""

    def __init__(self, processes: int) -> None:
        self._beats = memoryview(mmap.mmap(-1, 8 * processes)).cast("d")
        # One byte for each process, and one for the supervisor, which is cleared when it stops.
        self._ready = mmap.mmap(-1, processes + 1)
        self._ready[-1] = 1

    def beat(self, position: int) -> None:
        self._beats[position] = time.monotonic()

    def seconds_since_beat(self, position: int) -> float:
        """Seconds since the last beat."""
        return time.monotonic() - self._beats[position]

    def set_ready(self, position: int, ready: bool) -> None:
        self._ready[position] = ready

    def set_stopping(self) -> None:
        self._ready[-1] = 0

    def node_is_ready(self) -> bool:
        return all(self._ready[:])
