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
from dagnats.runtime.concurrency import map_bounded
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
    moving = [_Step(archiver.purge, 0.0), _Step(archiver.write, _WRITE_SECONDS)]
    cleaning = [_Step(archiver.tidy, _TIDY_SECONDS), _Step(archiver.sweep, _SWEEP_SECONDS)]
    while True:
        is_busy = any(await map_bounded(_Step.run_if_due, moving, len(moving)))
        for step in cleaning:
            await step.run_if_due()
        await asyncio.sleep(_TURN_SECONDS if is_busy else until_tick(_TICK_SECONDS))


class _Step:
    def __init__(self, work: Callable[[], Awaitable[bool | None]], interval_seconds: float) -> None:
        self._work, self._interval_seconds = work, interval_seconds
        self._due_at, self._backoff = 0.0, Backoff(log)

    async def run_if_due(self) -> bool:
        """True if it has more to do at once."""
        if time.monotonic() < self._due_at:
            return False
        self._due_at = time.monotonic() + self._interval_seconds
        try:
            has_more = await self._work()
        except Unavailable as error:
            self._backoff.failed("cannot archive runs", error, permanent=api.is_permanent(error))
            return False
        self._backoff.reset()
        if has_more:
            self._due_at = 0.0
        return bool(has_more)


async def _beyond(setting: str, store: Store) -> int | None:
    if setting:
        return None if setting == "off" else int(setting)
    history = await api.request(store.connection, f"STREAM.INFO.{subjects.HISTORY}")
    return None if was_made_by_first_release(history["config"]) else DEFAULT_BEYOND
