"""The services that work at intervals: copying metrics to their stream, and removing what is old."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from dagnats.errors import DagNatsError, Unavailable
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.protocol.times import HOUR, MINUTE, SECOND
from dagnats.server.telemetry.metric_stream import keep_publishing
from dagnats.server.timer.service import until_released
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_INTERVAL_NS_MAX = 10 * MINUTE


async def publish_metrics(interval_ns: int, store: Store, release: asyncio.Event) -> None:
    """Copies the metrics to the TELEMETRY stream. With an interval of 0 it only holds the lease."""
    await until_released(release, *([keep_publishing(store, interval_ns)] if interval_ns else []))


async def expire(max_age: int, events_max_age: int | None, store: Store, release: asyncio.Event) -> None:
    """Removes old runs, old events, and unused revisions and large values. An age of 0 is none."""
    jobs = [_keep_removing_events(events_max_age, store), _keep_removing_revisions(store)]
    jobs.append(_keep_removing_values(max_age, store))
    await until_released(release, *jobs, *([_keep_expiring(max_age, store)] if max_age else []))


async def _keep_expiring(max_age: int, store: Store) -> None:
    from dagnats.admin.retention import Retention  # which loads all of `advance`

    retention = Retention(store)
    while True:
        try:
            if count := await retention.remove_runs(store.clock.now_ns() - max_age, quick=True):
                log.info("removed %d finished runs", count)
        except Unavailable as error:
            log.warning("cannot remove old runs now: %s", error)
        await asyncio.sleep(min(max_age // 4, _INTERVAL_NS_MAX) / SECOND)


async def _keep_removing_events(max_age: int | None, store: Store) -> None:
    from dagnats.admin import old_events

    async def remove() -> int:
        age = await old_events.default_age(store) if max_age is None else max_age
        return await old_events.remove_events(store, age) if age else 0

    await _keep_removing("old events", remove, min((max_age or HOUR) // 4, _INTERVAL_NS_MAX))


async def _keep_removing_revisions(store: Store) -> None:
    from dagnats.admin.unused_revisions import UnusedRevisions

    await _keep_removing("unused revisions", UnusedRevisions(store).remove, HOUR)


async def _keep_removing_values(runs_max_age: int, store: Store) -> None:
    stream, sweep = subjects.object_stream(subjects.VALUES), None

    async def remove() -> int:
        nonlocal sweep
        if sweep is None:
            info = await api.find(store.connection, f"STREAM.INFO.{stream}")
            if not info or not info["state"]["messages"]:
                return 0
            from dagnats.admin.value_sweep import ValueSweep  # which loads all of `advance`

            sweep = ValueSweep(store)
        return await sweep.sweep(store.clock.now_ns())

    interval_ns = min(max((runs_max_age or HOUR) // 4, SECOND), MINUTE)
    await _keep_removing("objects of large values", remove, interval_ns)


async def _keep_removing(what: str, remove: Callable[[], Awaitable[int]], interval_ns: int) -> None:
    await asyncio.sleep(min(interval_ns, MINUTE) / SECOND)  # a node that starts has more urgent work
    while True:
        try:
            if count := await remove():
                log.info("removed %d %s", count, what)
        except DagNatsError as error:
            log.warning("cannot remove %s now: %s", what, error)
        await asyncio.sleep(interval_ns / SECOND)
