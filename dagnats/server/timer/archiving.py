"""The service that drives the archiver. Even when that is off, it finishes what an earlier one began."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.protocol.times import SECOND
from dagnats.protocol.versions import FIRST_FORMAT
from dagnats.runtime.retry import Backoff
from dagnats.runtime.ticks import until_tick
from dagnats.server.timer.service import until_released
from dagnats.store.layout import was_made_by_first_release
from dagnats.store.store import Store

log = logging.getLogger(__name__)

DEFAULT_BEYOND = 20_000

_TICK_SECONDS = 2.0
_WRITE_SECONDS = 8.0
_TIDY_SECONDS = 30.0
_SWEEP_SECONDS = 600.0
_TURN_SECONDS = 0.06  # longer than others wait between their tries for the lock


async def archive_runs(setting: str, nats_sync_ns: int | None, store: Store, release: asyncio.Event) -> None:
    """`nats_sync_ns` is how often NATS syncs to disk, if this node knows."""
    await until_released(release, _keep_archiving(setting, nats_sync_ns, store))


async def _keep_archiving(setting: str, nats_sync_ns: int | None, store: Store) -> None:
    from dagnats.admin.archiving.archiver import SYNC_TIME, Archiver  # which loads all of `advance`

    while store.format == FIRST_FORMAT:
        await asyncio.sleep(_TICK_SECONDS)
    if store.layout.group_commit:
        nats_sync_ns = 0
    sync_time = SYNC_TIME if nats_sync_ns is None else min(2 * nats_sync_ns + SECOND, SYNC_TIME)
    archiver = Archiver(store, await _beyond(setting, store), sync_time=sync_time)
    steps: list[tuple[Callable[[], Awaitable[bool | None]], float]] = [
        (archiver.purge, 0.0),
        (archiver.write, _WRITE_SECONDS),
        (archiver.tidy, _TIDY_SECONDS),
        (archiver.sweep, _SWEEP_SECONDS),
    ]
    due_at, backoffs = [0.0] * len(steps), [Backoff(log) for _ in steps]
    while True:
        is_busy = False
        for place, (step, interval) in enumerate(steps):
            if time.monotonic() < due_at[place]:
                continue
            due_at[place] = time.monotonic() + interval
            try:
                if await step():
                    is_busy, due_at[place] = True, 0.0
                backoffs[place].reset()
            except Unavailable as error:
                backoffs[place].failed("cannot archive runs", error, permanent=api.is_permanent(error))
        await asyncio.sleep(_TURN_SECONDS if is_busy else until_tick(_TICK_SECONDS))


async def _beyond(setting: str, store: Store) -> int | None:
    if setting:
        return None if setting == "off" else int(setting)
    history = await api.request(store.connection, f"STREAM.INFO.{subjects.HISTORY}")
    return None if was_made_by_first_release(history["config"]) else DEFAULT_BEYOND
