"""What was written to a bucket while a backup copied it.

From NATS 2.15 on, a snapshot stops at the sequence that was the last when it began, and lacks what was
removed before it got there. A key that is written meanwhile would so have neither its old value nor its new.
"""

from collections.abc import AsyncIterator
from typing import IO

import msgspec
from msgspec import Struct

from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Stored, header_lines
from dagnats.jetstream.publisher import Publisher
from dagnats.protocol import subjects
from dagnats.store import snapshots
from dagnats.store.objects import Objects
from dagnats.store.store import Store

_KEPT_NATS_HEADERS = ("Nats-Rollup", "Nats-TTL")
_TIMEOUT_SECONDS = 30.0


class _Write(Struct):
    subject: str
    headers: str
    data: bytes


async def save(store: Store, stream: str, last_seq: int, file: IO[bytes]) -> None:
    """Right after a snapshot of the stream that ends at `last_seq`."""
    async for stored in _read(store, stream, last_seq):
        message = stored.message
        if message.header("Nats-Marker-Reason"):  # NATS's note that the key has expired
            continue
        headers = {
            name: value
            for name, value in message.headers.items()
            if name in _KEPT_NATS_HEADERS or not name.startswith("Nats-")
        }
        file.write(msgspec.json.encode(_Write(message.subject, header_lines(headers), message.data)) + b"\n")


async def load(connection: Connection, file: IO[bytes]) -> None:
    """Once the stream's snapshot is loaded."""
    publisher = Publisher(connection)
    try:
        for line in file:
            write = msgspec.json.decode(line, type=_Write)
            await publisher.store(write.subject, write.data, write.headers, timeout=_TIMEOUT_SECONDS)
    finally:
        publisher.close()


async def _read(store: Store, stream: str, last_seq: int) -> AsyncIterator[Stored]:
    if stream == subjects.object_stream(subjects.VALUES):
        async for stored in Objects(store, subjects.VALUES).described_after(last_seq):
            yield stored
    # A run's snapshot changes with an event, which the restored engine reads again.
    elif stream.startswith("KV_") and stream != f"KV_{snapshots.BUCKET}":
        async for stored in api.read_fresh(store.connection, stream, "$KV.>", last_seq + 1):
            yield stored
