"""Positions that point past what a stream kept through a power cut."""

import asyncio
from typing import Any

from dagnats.jetstream import api, header_scan
from dagnats.jetstream.connection import Connection
from dagnats.protocol import gates, subjects
from dagnats.store.store import Store

_FILLER = "history._.skipped._"  # in no shard
_FILLERS_AT_ONCE = 1000
_MAX_SKIPPED = 5_000_000  # a number that is further ahead is no sequence of ours
_REMOVAL_WAIT = 0.5


async def skip_used_sequences(store: Store) -> int:
    """A ticket's key holds a sequence of the log, and works only once. Returns how many were skipped."""
    numbers = {0}
    for bucket in map(store.bucket, (gates.RUN_TICKETS, gates.TASK_TICKETS)):
        async for window in header_scan.windows(store.connection, bucket.stream, bucket.prefix + ">"):
            tokens = (bucket.entry(stored).key.partition(".")[2].partition(".")[0] for stored in window)
            numbers.update(int(token) for token in tokens if token.isdecimal())
    last_seq = (await header_scan.extent(store.connection, subjects.HISTORY)).stop - 1
    count = max(0, *(number - last_seq for number in numbers if number - last_seq <= _MAX_SKIPPED))
    for done in range(0, count, _FILLERS_AT_ONCE):
        for _ in range(min(_FILLERS_AT_ONCE, count - done) - 1):
            store.publisher.send(_FILLER, b"")
        await store.publisher.store(_FILLER, b"")
    if await api.get_message(store.connection, subjects.HISTORY, last_by_subj=_FILLER):
        await api.request(store.connection, f"STREAM.PURGE.{subjects.HISTORY}", {"filter": _FILLER})
    return count


async def rewind_task_consumers(connection: Connection) -> int:
    """Rewind those that would never deliver a task that is in their queue. Returns how many."""
    rewound = offset = 0
    while True:
        page = await api.request(connection, f"CONSUMER.LIST.{subjects.TASKS}", {"offset": offset})
        for consumer in page["consumers"] or ():
            offset += 1
            if seq := await _first_passed_over(connection, consumer):
                await api.request(
                    connection, f"CONSUMER.RESET.{subjects.TASKS}.{consumer['name']}", {"seq": seq}
                )
                rewound += 1
        if not page["consumers"] or offset >= page["total"]:
            return rewound


async def _first_passed_over(connection: Connection, consumer: dict[str, Any]) -> int:
    subject = consumer["config"].get("filter_subject")
    if not subject:
        return 0
    first = await api.get_message(connection, subjects.TASKS, seq=1, next_by_subj=subject)
    end = (await header_scan.extent(connection, subjects.TASKS)).stop
    if consumer["delivered"]["stream_seq"] >= end:
        return first.seq if first else end
    if first is None or first.seq > consumer["ack_floor"]["stream_seq"]:
        return 0
    await asyncio.sleep(_REMOVAL_WAIT)  # a task leaves its queue a moment after its ack
    return first.seq if await api.get_message(connection, subjects.TASKS, seq=first.seq) else 0
