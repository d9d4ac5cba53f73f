"""Reading a long stretch of a stream through a consumer, which costs a third of what direct gets do."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

import orjson

from dagnats.errors import Unavailable
from dagnats.jetstream import api, consumers
from dagnats.jetstream.connection import REQUEST_TIMEOUT, Connection
from dagnats.jetstream.message import Message, Stored, delivery_of
from dagnats.protocol.names import new_id
from dagnats.protocol.times import SECOND

PULL_MESSAGES = 1000  # once more have come than were expected
_PULL_MESSAGES_MAX = 50_000
_PULL_BYTES = 4 << 20
_NO_RESPONDERS = 503
# In a cluster, the answer that a consumer was made can overtake the news of where it listens.
_WAITS_FOR_A_ROUTE = (0.01, 0.05, 0.25, 1.0)
_ENDS = (0, 404, 408, 409)  # the batch is full, the stream has no more, or the next message does not fit


async def pages(
    connection: Connection,
    stream: str,
    start: int,
    expected: int,
    *,
    subject: str = "",
    headers_only: bool = False,
) -> AsyncGenerator[list[Stored], None]:
    """Every message from that sequence on. Close it when done.

    It leaves none out, but may end early at a body that is larger than NATS now allows.
    The server sends the `expected` number without a pause, so it works while the caller does.
    """
    name = f"scan-{new_id()}"
    config = {
        "deliver_policy": "by_start_sequence",
        "opt_start_seq": start,
        "headers_only": headers_only,
        "inactive_threshold": 30 * SECOND,
    } | ({"filter_subject": subject} if subject else {})
    try:
        granted = (await consumers.create_reader(connection, stream, name, config))["config"]
        most = min(granted.get("max_batch") or _PULL_MESSAGES_MAX, _PULL_MESSAGES_MAX)
        max_bytes = granted.get("max_bytes") or max(_PULL_BYTES, 2 * connection.max_payload)
        if headers_only:
            max_bytes = 0  # no limit, and so no early end
        delivered, before = 0, -1
        while delivered > before:
            count = min(expected - delivered if expected > delivered else PULL_MESSAGES, most)
            before = delivered
            async with aclosing(_pull(connection, f"{stream}.{name}", count, max_bytes)) as arrivals:
                async for messages in arrivals:
                    yield _in_order(stream, messages, delivered)
                    delivered += len(messages)
    finally:
        with suppress(Unavailable):
            await api.request(connection, f"CONSUMER.DELETE.{stream}.{name}")


def _in_order(stream: str, messages: list[Message], delivered: int) -> list[Stored]:
    page = []
    for number, message in enumerate(messages, delivered + 1):
        delivery = delivery_of(message)
        if delivery.consumer_seq != number:
            raise Unavailable(f"a message of {stream} before {delivery.stream_seq} was lost on its way")
        page.append(Stored(delivery.stream_seq, delivery.time_ns, message))
    return page


async def _pull(
    connection: Connection, consumer: str, count: int, max_bytes: int
) -> AsyncGenerator[list[Message], None]:
    arrived: list[Message] = []
    news = asyncio.Event()

    def collect(message: Message) -> None:
        if not arrived:
            news.set()
        arrived.append(message)

    inbox = connection.new_inbox()
    subscription = connection.subscribe(inbox, collect)
    try:
        request = orjson.dumps({"batch": count, "max_bytes": max_bytes, "no_wait": True})
        subject, waits = f"$JS.API.CONSUMER.MSG.NEXT.{consumer}", iter(_WAITS_FOR_A_ROUTE)
        connection.publish(subject, request, inbox)
        while count > 0:
            try:
                async with asyncio.timeout(2 * REQUEST_TIMEOUT):
                    await news.wait()
            except TimeoutError:
                raise Unavailable(f"NATS did not answer a read of {consumer}") from None
            news.clear()
            messages, statuses = [m for m in arrived if m.reply], [m.status for m in arrived if not m.reply]
            arrived.clear()
            if statuses == [_NO_RESPONDERS] and (seconds := next(waits, 0)):
                await asyncio.sleep(seconds)
                connection.publish(subject, request, inbox)
                continue
            if statuses and statuses[0] not in _ENDS:
                raise Unavailable(f"NATS broke off a read of {consumer} with status {statuses[0]}")
            count = 0 if statuses else count - len(messages)
            if messages:
                yield messages
    finally:
        subscription.cancel()
