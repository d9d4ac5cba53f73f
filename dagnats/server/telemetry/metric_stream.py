"""Copies the metrics to the TELEMETRY stream."""

import asyncio
import logging
import time

from dagnats.errors import Unavailable
from dagnats.protocol import telemetry, wire
from dagnats.protocol.telemetry import DataPoint, Label, LabelValue, Metric, MetricData
from dagnats.protocol.times import SECOND, format_time
from dagnats.server.telemetry.counters import BOUNDS, Durations
from dagnats.server.telemetry.families import Family, Point
from dagnats.store.store import Store

log = logging.getLogger(__name__)


async def keep_publishing(store: Store, interval_ns: int) -> None:
    while True:
        await asyncio.sleep(interval_ns / SECOND)
        from dagnats.server.telemetry.metrics import collect  # which loads the client: not while starting

        try:
            metrics = await collect(store)
        except Unavailable as error:
            log.debug("cannot publish the metrics now: %s", error)
            continue
        since, now = format_time(metrics.since_ns), format_time(time.time_ns())
        for family in metrics.families:
            if family.points and store.connection.fits(data := wire.encode(_record(family, since, now))):
                store.connection.publish(telemetry.METRICS, data)


def _record(family: Family, since: str, now: str) -> Metric:
    data = MetricData(
        [_data_point(point, since, now) for point in family.points],
        "" if family.kind == "gauge" else "CumulativeTemporality",
        family.kind == "counter",
    )
    return Metric(family.name, telemetry.SERVICE, now, data, family.description, _unit(family.name))


def _unit(name: str) -> str:
    """In UCUM, as OpenTelemetry wants it. The name says it, by the convention of Prometheus."""
    return {"seconds": "s", "bytes": "By"}.get(name.removesuffix("_total").rpartition("_")[2], "{count}")


def _data_point(point: Point, since: str, now: str) -> DataPoint:
    labels, value = point
    attributes = [Label(key, LabelValue("STRING", text)) for key, text in labels.items()]
    if isinstance(value, Durations):
        return DataPoint(
            attributes, since, now, None, sum(value.counts), value.sum_seconds, list(BOUNDS), value.counts
        )
    return DataPoint(attributes, since, now, value)
