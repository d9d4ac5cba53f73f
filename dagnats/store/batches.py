"""The wire form of a publish: its answer, and the atomic batch."""

import os
from collections.abc import Sequence
from typing import Protocol

import msgspec
from msgspec import Struct

from dagnats.store.connection import Connection
from dagnats.store.message import Message

BATCH_MESSAGES = 1000  # the server's limit
BATCH_BYTES = 4 << 20
BATCH_HEADER_ROOM = " " * 100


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


def publish_batch(connection: Connection, messages: Sequence[Outgoing], reply: str) -> None:
    """The stream stores all or none, at consecutive sequences. One duplicate among them means none."""
    prefix = f"Nats-Batch-Id: {os.urandom(8).hex()}\r\nNats-Batch-Sequence: "
    *body, last = messages
    for position, message in enumerate(body, 1):
        connection.publish(message.subject, message.data, "", f"{message.headers}{prefix}{position}\r\n")
    commit = f"{last.headers}{prefix}{len(messages)}\r\nNats-Batch-Commit: 1\r\n"
    connection.publish(last.subject, last.data, reply, commit)
