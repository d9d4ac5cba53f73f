"""What a fork has of the work that the worker was in the middle of, and must let go."""

import contextlib
import io
import logging
import os
import socket
import stat
import sys
from pathlib import Path
from typing import Any

_DESCRIPTORS = Path("/proc/self/fd" if sys.platform == "linux" else "/dev/fd")

Channels = dict[int, tuple[int, int]]  # the device and inode of each descriptor


def open_channels() -> Channels:
    """This process's pipes and sockets, but for the standard streams."""
    found = {}
    with contextlib.suppress(OSError):
        for descriptor in [int(each.name) for each in _DESCRIPTORS.iterdir()]:
            with contextlib.suppress(OSError):
                status = os.fstat(descriptor)
                if descriptor > 2 and (stat.S_ISFIFO(status.st_mode) or stat.S_ISSOCK(status.st_mode)):
                    found[descriptor] = status.st_dev, status.st_ino
    return found


def drop_channels(kept: Channels, connection: int) -> None:
    """Or the other end of another handler's pipe, or of a web request, would not see it closed."""
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(None)  # or a look at a socket would make it non-blocking, in the worker too
    # Replaced, since their owners may still close these numbers, and with one that refuses a write.
    null = os.open(os.devnull, os.O_RDONLY)
    for descriptor, identity in open_channels().items():
        if descriptor != connection and kept.get(descriptor) != identity and not _is_datagram(descriptor):
            os.dup2(null, descriptor, inheritable=False)
    os.close(null)
    socket.setdefaulttimeout(timeout)


def _is_datagram(descriptor: int) -> bool:
    """Such a socket, as for metrics, is safe to share."""
    copy = os.dup(descriptor)
    try:
        probe = socket.socket(fileno=copy)
    except OSError:
        os.close(copy)
        return False
    with probe:
        return probe.type == socket.SOCK_DGRAM


def unlock_streams() -> None:
    """A thread that was writing at the fork would hold its stream's lock for ever."""
    handlers = [reference() for reference in vars(logging).get("_handlerList", ())]
    streams: list[Any] = [sys.stdout, sys.stderr, *(getattr(each, "stream", None) for each in handlers)]
    for stream in streams:
        with contextlib.suppress(Exception):
            if type(buffer := stream.buffer) is io.BufferedWriter:
                io.BufferedWriter.__init__(buffer, buffer.raw)  # with a new lock, and nothing to write
