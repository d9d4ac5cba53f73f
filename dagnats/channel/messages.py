"""Sending an agent a message."""

from collections.abc import Awaitable, Mapping
from typing import Any

from dagnats.channel import layout
from dagnats.errors import InvalidInput
from dagnats.jetstream.message import id_header
from dagnats.jetstream.publisher import Publisher
from dagnats.protocol import names
from dagnats.protocol.codec import encode_value
from dagnats.store.lazy_connection import store_timeout


def encode_message(body: Mapping[str, Any]) -> bytes:
    if not isinstance(body, Mapping):
        raise InvalidInput(f"a message must be a dict, not {type(body).__name__}")
    layout.require_thread(body.get("thread_id", ""))
    return encode_value(dict(body))


def store_message(publisher: Publisher, subject: str, data: bytes, message_id: str = "") -> Awaitable[int]:
    headers = id_header(message_id or names.new_id())
    return publisher.store(subject, data, headers, timeout=store_timeout(publisher))
