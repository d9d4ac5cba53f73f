"""How far events have been matched with the steps and runs that wait for them."""

import logging
from typing import Final

import msgspec
from msgspec import Struct

from dagnats.jetstream import api
from dagnats.protocol import subjects, wire
from dagnats.protocol.times import parse_time
from dagnats.store.store import Store

log = logging.getLogger(__name__)

KEY: Final = "event-matcher"  # in `cursors`


class Cursor(Struct, frozen=True):
    """Waiters up to `waiter_revision` have seen every event up to `event_seq`; their matches are stored."""

    event_seq: int
    event_ns: int
    waiter_revision: int


_CURSOR = msgspec.json.Decoder(Cursor)


async def read(store: Store) -> Cursor:
    """Without a usable cursor, every waiter is checked from its own start."""
    state = await api.stream_state(store.connection, subjects.EVENTS)
    if entry := await store.bucket("cursors").get(KEY):
        try:
            cursor = wire.decode(_CURSOR, entry.value)
            if 0 <= cursor.event_seq <= state["last_seq"]:
                return cursor
        except ValueError as error:
            log.warning("%s is unreadable, so every waiter starts over: %s", entry.message.subject, error)
    return Cursor(state["last_seq"], max(0, parse_time(state["last_ts"])), 0)
