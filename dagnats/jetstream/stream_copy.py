"""Copying one stream to a file and back with JetStream's snapshots, which keep sequences and times."""

import asyncio
from typing import IO, Any

import orjson

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Message

_CHUNK_BYTES = 128 << 10
_TIMEOUT_SECONDS = 60.0
_RESTORE_TIMEOUT_SECONDS = 3600.0  # the server unpacks and checks the stream before its last answer


async def save(connection: Connection, stream: str, file: IO[bytes], *, consumers: bool) -> dict[str, Any]:
    """Returns the description that `load` needs. A message that is removed meanwhile may be left out."""
    # The server sends only so much ahead of our acks, which bounds this queue.
    chunks: asyncio.Queue[Message] = asyncio.Queue()
    inbox = connection.new_inbox()
    subscription = connection.subscribe(inbox, chunks.put_nowait)
    stop_listening = connection.on_reconnect(lambda: chunks.put_nowait(Message("", "", b"", b"NATS/1.0 503")))
    try:
        request = {
            "deliver_subject": inbox,
            "no_consumers": not consumers,
            "chunk_size": _chunk_bytes(connection),
        }
        reply = await api.request(connection, f"STREAM.SNAPSHOT.{stream}", request, timeout=_TIMEOUT_SECONDS)
        while (chunk := await asyncio.wait_for(chunks.get(), _TIMEOUT_SECONDS)).data:
            file.write(chunk.data)
            if chunk.reply:
                connection.publish(chunk.reply)
    except TimeoutError:
        raise Unavailable(f"NATS stopped sending {stream}") from None
    finally:
        stop_listening()
        subscription.cancel()
    if chunk.status not in (0, 204):
        raise Unavailable(f"NATS broke off the copy of {stream}: {chunk.status_text or 'connection lost'}")
    return {"config": reply["config"], "state": reply["state"]}


async def load(connection: Connection, description: dict[str, Any], file: IO[bytes]) -> None:
    """The stream must not exist."""
    stream = description["config"]["name"]
    opened = await api.request(connection, f"STREAM.RESTORE.{stream}", description, timeout=_TIMEOUT_SECONDS)
    while True:
        chunk = file.read(_chunk_bytes(connection))
        timeout = _TIMEOUT_SECONDS if chunk else _RESTORE_TIMEOUT_SECONDS
        answer = (await connection.request(opened["deliver_subject"], chunk, timeout=timeout)).data
        if answer.startswith(b"-ERR"):
            raise Unavailable(f"NATS cannot restore {stream}: {answer[5:].decode(errors='replace')}")
        if answer and (error := orjson.loads(answer).get("error")):
            raise Unavailable(f"NATS cannot restore {stream}: {error.get('description')}")
        if not chunk:
            return


def _chunk_bytes(connection: Connection) -> int:
    return min(_CHUNK_BYTES, connection.max_payload // 2)  # which leaves room for headers
