"""The services that a setting turns on: copying metrics to their stream, and removing old runs."""

import asyncio
import logging

from dagnats.errors import Unavailable
from dagnats.protocol.times import MINUTE, SECOND
from dagnats.server.telemetry.metric_stream import keep_publishing
from dagnats.server.timer.service import until_released
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_INTERVAL_NS_MAX = 10 * MINUTE


async def publish_metrics(interval_ns: int, store: Store, release: asyncio.Event) -> None:
    """Copies the metrics to the TELEMETRY stream. With an interval of 0 it only holds the lease."""
    await until_released(release, *([keep_publishing(store, interval_ns)] if interval_ns else []))


async def expire_runs(max_age: int, store: Store, release: asyncio.Event) -> None:
    """Removes the runs that finished more than `max_age` ago. With 0 it only holds the lease."""
    await until_released(release, *([_keep_expiring(max_age, store)] if max_age else []))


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
