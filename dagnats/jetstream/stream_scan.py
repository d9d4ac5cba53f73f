"""Reading a long stretch of a stream through a consumer, which costs a third of what direct gets do."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator

import orjson

from dagnats.errors import Unavailable
from dagnats.jetstream import api, consumers
from dagnats.jetstream.connection import REQUEST_TIMEOUT, Connection
from dagnats.jetstream.message import Message, Stored, delivery_of
from dagnats.protocol.names import new_id
from dagnats.protocol.times import SECOND

_PULL_MESSAGES = 1000
_PULL_BYTES = 4 << 20
_ENDS = (0, 404, 408, 409)  # the batch is full, the stream has no more, or the next message does not fit


async def pages(connection: Connection, stream: str, start: int) -> AsyncGenerator[list[Stored], None]:
    """Every message from that sequence on. It may end early, but leaves none out. Close it when done."""
    name = f"scan-{new_id()}"
    config = {
        "deliver_policy": "by_start_sequence",
        "opt_start_seq": start,
        "inactive_threshold": 30 * SECOND,
    }
    try:
        granted = (await consumers.create_reader(connection, stream, name, config))["config"]
        count = min(granted.get("max_batch") or _PULL_MESSAGES, _PULL_MESSAGES)
        max_bytes = granted.get("max_bytes") or max(_PULL_BYTES, 2 * connection.max_payload)
        delivered = 0
        while messages := await _pull(connection, f"{stream}.{name}", count, max_bytes):
            page = []
            for message in messages:
                delivery, delivered = delivery_of(message), delivered + 1
                if delivery.consumer_seq != delivered:
                    raise Unavailable(
                        f"a message of {stream} before {delivery.stream_seq} was lost on its way"
                    )
                page.append(Stored(delivery.stream_seq, delivery.time_ns, message))
            yield page
    finally:
        with contextlib.suppress(Unavailable):
            await api.request(connection, f"CONSUMER.DELETE.{stream}.{name}")


async def _pull(connection: Connection, consumer: str, count: int, max_bytes: int) -> list[Message]:
    messages: list[Message] = []
    ended: asyncio.Future[int] = asyncio.get_running_loop().create_future()

    def collect(message: Message) -> None:
        if message.reply:
            messages.append(message)
        if (not message.reply or len(messages) == count) and not ended.done():
            ended.set_result(0 if message.reply else message.status)

    inbox = connection.new_inbox()
    subscription = connection.subscribe(inbox, collect)
    try:
        request = orjson.dumps({"batch": count, "max_bytes": max_bytes, "no_wait": True})
        connection.publish(f"$JS.API.CONSUMER.MSG.NEXT.{consumer}", request, inbox)
        async with asyncio.timeout(2 * REQUEST_TIMEOUT):
            status = await ended
    except TimeoutError:
        raise Unavailable(f"NATS did not answer a read of {consumer}") from None
    finally:
        subscription.cancel()
    if status not in _ENDS:
        raise Unavailable(f"NATS broke off a read of {consumer} with status {status}")
    return messages
