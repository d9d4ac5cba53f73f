"""Reading a stream's headers from its end, without the bodies."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

import orjson

from dagnats.errors import Unavailable
from dagnats.jetstream import api, consumers
from dagnats.jetstream.connection import REQUEST_TIMEOUT, Connection
from dagnats.jetstream.message import Message, Stored, delivery_of
from dagnats.protocol.names import new_id
from dagnats.protocol.times import SECOND

_PULL_MESSAGES = 1000
_FIRST_WINDOW = 500
_WINDOW_MESSAGES = 16_000


async def extent(connection: Connection, stream: str) -> range:
    """The sequences that the stream has now, holes included."""
    state = await api.stream_state(connection, stream)
    return range(max(state["first_seq"], 1), state["last_seq"] + 1)


async def backwards(
    connection: Connection, stream: str, subject: str, within: range
) -> AsyncIterator[list[Stored]]:
    """Windows of messages: the newest window first, and in each the oldest message first."""
    width, stop = _FIRST_WINDOW, within.stop
    while stop > within.start:
        start = max(stop - width, within.start)
        if window := await forwards(connection, stream, subject, range(start, stop)):
            yield window
        stop, width = start, min(2 * width, _WINDOW_MESSAGES)


async def windows(connection: Connection, stream: str, subject: str) -> AsyncIterator[list[Stored]]:
    """All that the stream has now, the oldest first."""
    left = await extent(connection, stream)
    while window := await forwards(connection, stream, subject, left, _WINDOW_MESSAGES):
        yield window
        left = range(window[-1].seq + 1, left.stop)


async def forwards(
    connection: Connection, stream: str, subject: str, within: range, limit: int = 0
) -> list[Stored]:
    found: list[Stored] = []
    if not within:
        return found
    name = f"scan-{new_id()}"
    consumer = f"{stream}.{name}"
    config = {
        "filter_subject": subject,
        "deliver_policy": "by_start_sequence",
        "opt_start_seq": within.start,
        "headers_only": True,
        "inactive_threshold": 30 * SECOND,
    }
    try:
        info = await consumers.create_reader(connection, stream, name, config)
        most = min(info["config"].get("max_batch") or _PULL_MESSAGES, _PULL_MESSAGES)
        left = min(info["num_pending"], limit or len(within))
        while left and (batch := await _pull(connection, consumer, min(left, most))):
            found += (stored for stored in batch if stored.seq < within.stop)
            left = 0 if batch[-1].seq >= within[-1] else left - len(batch)
    finally:
        with contextlib.suppress(Unavailable):
            await api.request(connection, f"CONSUMER.DELETE.{consumer}")
    return found


async def _pull(connection: Connection, consumer: str, count: int) -> list[Stored]:
    batch: list[Stored] = []
    ended: asyncio.Future[int] = asyncio.get_running_loop().create_future()

    def collect(message: Message) -> None:
        if message.reply:
            delivery = delivery_of(message)
            batch.append(Stored(delivery.stream_seq, delivery.time_ns, message))
        if (not message.reply or len(batch) == count) and not ended.done():
            ended.set_result(0 if message.reply else message.status)

    inbox = connection.new_inbox()
    subscription = connection.subscribe(inbox, collect)
    try:
        request = orjson.dumps({"batch": count, "no_wait": True})
        connection.publish(f"$JS.API.CONSUMER.MSG.NEXT.{consumer}", request, inbox)
        async with asyncio.timeout(2 * REQUEST_TIMEOUT):
            status = await ended
    except TimeoutError:
        raise Unavailable("NATS did not answer a listing") from None
    finally:
        subscription.cancel()
    if status not in (0, 404, 408):
        raise Unavailable(f"NATS broke off a listing with status {status}")
    return batch
