"""Copies the metrics to the TELEMETRY stream every `metrics_interval`."""

import asyncio

from dagnats.server.telemetry.metric_stream import keep_publishing
from dagnats.server.timer.service import until_released
from dagnats.store.store import Store


async def publish_metrics(interval_ns: int, store: Store, release: asyncio.Event) -> None:
    """With an interval of 0 it only holds the lease."""
    await until_released(release, *([keep_publishing(store, interval_ns)] if interval_ns else []))
