"""What the services have in common."""

import asyncio
from collections.abc import Coroutine
from typing import Any


async def until_released(release: asyncio.Event, *jobs: Coroutine[Any, Any, None]) -> None:
    """Run endless `jobs` until `release` is set, or one of them raises."""
    tasks: list[asyncio.Task[Any]] = [asyncio.create_task(job) for job in (*jobs, release.wait())]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
