"""Watches how much memory a worker holds."""

import asyncio
import contextlib
import logging
import os

import psutil

from dagnats.errors import InvalidInput
from dagnats.worker.hooks import Hooks

log = logging.getLogger("dagnats.worker")

_CHECK_SECONDS = 0.25
_MIB = 1 << 20


def require_room(limit: int) -> None:
    if (size := _resident(os.getpid())) > limit:
        raise InvalidInput(
            f"the worker holds {size // _MIB} MiB before any task, above --max-memory ({limit // _MIB} MiB)"
        )


async def exceeded(limit: int, hooks: Hooks) -> None:
    """Returns once the worker, or one of its handlers' processes, holds more than `limit` bytes."""
    size = 0
    while size <= limit:
        await asyncio.sleep(_CHECK_SECONDS)
        size = max(map(_resident, (os.getpid(), *hooks.child_pids)))
    log.warning("%d MiB is above --max-memory: finishing the running tasks, then ending", size // _MIB)


def _resident(pid: int) -> int:
    with contextlib.suppress(psutil.Error):
        return int(psutil.Process(pid).memory_info().rss)
    return 0
