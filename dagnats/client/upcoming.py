"""What a handle does while its run is scheduled, and has no log yet."""

import asyncio
import contextlib
import math
import time

from dagnats.client.scheduling import CANCELLED, SCHEDULED, ScheduledRun
from dagnats.client.services import Services
from dagnats.errors import Conflict, NotFound, RunFailed, Unavailable
from dagnats.jetstream.api import is_permanent
from dagnats.jetstream.server_errors import Refused
from dagnats.protocol import wire
from dagnats.protocol.times import SECOND, parse_time

_POLL_SECONDS_MIN = 0.02
_POLL_SECONDS_MAX = 5.0
_STARTING_SECONDS_MAX = 5.0


async def status(services: Services, run_id: str) -> str:
    if (scheduled := await _find(services, run_id)) is None:  # it may have started just now
        return (await services.reader.get(run_id)).status
    return CANCELLED if scheduled.status == CANCELLED else wire.PENDING


async def until_started(services: Services, run_id: str, timeout: float | None) -> None:
    """Also returns if there is no such run. Raises RunFailed once it is cancelled, and TimeoutError."""
    deadline = math.inf if timeout is None else time.monotonic() + timeout
    pause = _POLL_SECONDS_MIN
    while not services.waiter.closed:
        due_in = 0.0
        try:
            if (scheduled := await _find(services, run_id)) is None:
                return
            if scheduled.status == CANCELLED:
                raise RunFailed(run_id, CANCELLED, "")
            if scheduled.status != SCHEDULED and await services.runs.has_start(run_id):
                return
            due_in = (parse_time(scheduled.run_at) - time.time_ns()) / SECOND
        except Unavailable as error:
            if is_permanent(error):
                raise
        if (left := deadline - time.monotonic()) <= 0:
            raise TimeoutError(f"run {run_id} is still pending: it has not reached its time")
        is_near = 0 < due_in < pause
        await asyncio.sleep(min(left, due_in if is_near else pause))
        pause = _POLL_SECONDS_MIN if is_near else min(2 * pause, _POLL_SECONDS_MAX)
    raise Unavailable("the client was closed")


async def cancel(services: Services, run_id: str) -> bool:
    """False if it is not scheduled, or has started meanwhile. Raises Conflict if it is cancelled."""
    if await _find(services, run_id) is None:
        return False
    with contextlib.suppress(NotFound, Conflict):
        await services.scheduler.cancel(run_id)
        return True
    try:
        await until_started(services, run_id, _STARTING_SECONDS_MAX)
    except RunFailed:
        raise Conflict(f"run {run_id} has already finished: it is cancelled") from None
    except TimeoutError:
        raise Unavailable(f"run {run_id} is being started: try again") from None
    return False


async def _find(services: Services, run_id: str) -> ScheduledRun | None:
    try:
        return await services.scheduler.find(run_id)
    except Refused:  # a user that may not read scheduled runs
        return None
