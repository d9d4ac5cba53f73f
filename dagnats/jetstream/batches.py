"""The wire form of a publish: its answer, and the atomic batch."""

import logging
import os
from collections.abc import Sequence
from typing import Protocol

import msgspec
from msgspec import Struct

from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Message
from dagnats.runtime.retry import Backoff

log = logging.getLogger(__name__)

BATCH_MESSAGES = 1000  # the server's limit
BATCH_BYTES = 4 << 20
BATCH_HEADER_ROOM = " " * 100
_REMEDIES = {
    10174: "set allow_atomic on the stream",
    # The commit of a batch that passed a limit is told only that the batch is incomplete.
    10176: f"jetstream.limits.batch needs max_msgs {BATCH_MESSAGES} and room in max_inflight_per_stream",
    10199: f"raise jetstream.limits.batch.max_msgs to {BATCH_MESSAGES}",
    10210: "raise jetstream.limits.batch.max_inflight_per_stream and max_inflight_total",
}


class Outgoing(Protocol):
    subject: str
    data: bytes
    headers: str


class Refusal(Struct, gc=False):
    err_code: int = 0
    description: str = ""


class Ack(Struct, gc=False):
    seq: int = 0  # for a batch, that of its last message
    error: Refusal | None = None
    duplicate: bool = False


_decode_ack = msgspec.json.Decoder(Ack).decode


def read_ack(answer: Message) -> Ack:
    return (
        _decode_ack(answer.data)
        if answer.data
        else Ack(0, Refusal(0, "its stream is missing or has no leader"))
    )


class RefusedBatches:
    """Names the setting that keeps refusing batches. Their messages go one at a time, which is slower."""

    def __init__(self) -> None:
        self._backoff = Backoff(log)

    def note(self, refusal: Refusal) -> None:
        if remedy := _REMEDIES.get(refusal.err_code):
            what = "NATS refuses atomic batches, so their messages are sent one at a time"
            self._backoff.failed(what, f"{refusal.description} ({remedy})")


def publish_batch(connection: Connection, messages: Sequence[Outgoing], reply: str) -> None:
    """The stream stores all or none, at consecutive sequences. One duplicate among them means none."""
    prefix = f"Nats-Batch-Id: {os.urandom(8).hex()}\r\nNats-Batch-Sequence: "
    *body, last = messages
    for position, message in enumerate(body, 1):
        connection.publish(message.subject, message.data, "", f"{message.headers}{prefix}{position}\r\n")
    commit = f"{last.headers}{prefix}{len(messages)}\r\nNats-Batch-Commit: 1\r\n"
    connection.publish(last.subject, last.data, reply, commit)
