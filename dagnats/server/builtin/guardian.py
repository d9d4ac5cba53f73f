"""A small process that kills the commands' process groups when their worker is gone, even by SIGKILL.

The worker writes a group's id to its standard input when a command starts, and the negative when it ends.
"""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterator


class Guardian:
    def __init__(self) -> None:
        # A session of its own keeps it out of reach of what kills the worker's group.
        command = [sys.executable, "-I", "-S", __file__]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, start_new_session=True)

    @contextlib.contextmanager
    def watching(self, group: int) -> Iterator[None]:
        self._tell(group)
        try:
            yield
        finally:
            self._tell(-group)

    def close(self) -> None:
        """Kill the groups that are left."""
        self._process.communicate()

    def _tell(self, number: int) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError, ValueError):  # it was killed or closed
            self._process.stdin.write(b"%d\n" % number)


def signal_group(group: int, number: int) -> bool:
    """Whether the group still has a process."""
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def _watch() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a service manager may send it to every process
    groups: set[int] = set()
    for number in map(int, sys.stdin.buffer):
        if number > 0:
            groups.add(number)
        else:
            groups.discard(-number)
    for group in groups:
        signal_group(group, signal.SIGKILL)


if __name__ == "__main__":
    _watch()
