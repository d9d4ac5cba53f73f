"""What the services of the timer process have in common."""

import asyncio
import contextlib
from collections.abc import Coroutine
from typing import Any


async def until_released(release: asyncio.Event, *jobs: Coroutine[Any, Any, None]) -> None:
    """Run endless `jobs` until `release` is set, or one of them raises."""
    tasks: list[asyncio.Task[Any]] = [
        asyncio.create_task(job, name=getattr(job, "__qualname__", None)) for job in (*jobs, release.wait())
    ]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def wait_for_event(event: asyncio.Event, seconds_max: float | None) -> None:
    with contextlib.suppress(TimeoutError):
        # uvloop counts in milliseconds, and would spin on less.
        async with asyncio.timeout(None if seconds_max is None else max(seconds_max, 0.001)):
            await event.wait()
