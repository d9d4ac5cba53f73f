"""An agent's events, and reading those of a thread."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import AsyncGenerator
from typing import Any, Final

from msgspec import Struct

from dagnats.channel import layout
from dagnats.errors import Closed, InvalidInput, Unavailable
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.follower import WINDOW, Follower
from dagnats.jetstream.message import Stored
from dagnats.protocol.codec import decoder_for

log = logging.getLogger("dagnats.channel")

COMPLETE: Final = "complete"
ERROR: Final = "error"
ENDINGS: Final = (COMPLETE, ERROR)

_UNREAD_BYTES_MAX = 4 << 20
_REPLAY_SECONDS_MAX = 10.0


class AgentEvent(Struct):
    """`event_type` is any text. Usual: status, log, question, artifact, checkpoint, complete, error."""

    thread_id: str
    event_type: str
    message: str = ""
    data: dict[str, Any] | None = None
    seq: int = 0  # its place in its thread, from 0
    timestamp: str = ""  # RFC 3339, in UTC


class _EventHead(Struct):
    event_type: str
    thread_id: Any = ""


_decode_event = decoder_for(AgentEvent)
_decode_head = decoder_for(_EventHead)


def read_event(stored: Stored) -> AgentEvent | None:
    try:
        event: AgentEvent = _decode_event(stored.message.data)
    except InvalidInput as error:
        with contextlib.suppress(InvalidInput):
            head: _EventHead = _decode_head(stored.message.data)
            if head.event_type in ENDINGS:  # its readers wait for an ending
                cause = f"the {head.event_type} event is unreadable: {error}"
                return AgentEvent(str(head.thread_id), ERROR, cause)
        log.warning("skipped event %d on %r: %s", stored.seq, stored.message.subject, error)
        return None
    return event


class ThreadReader:
    """Reads no further ahead of its caller than a window, however long the thread."""

    def __init__(self, connection: Connection, subject: str) -> None:
        self._connection, self._subject = connection, subject
        self._unread: deque[Stored] = deque()
        self._unread_bytes = 0
        self._changed = asyncio.Event()
        self._follower: Follower | None = None
        self._closed = False
        self._refusal: Unavailable | None = None

    async def read(
        self, *, after: int = 0, follow: bool = True
    ) -> AsyncGenerator[tuple[int, AgentEvent], None]:
        """Each event past the stream sequence `after`, with its own."""
        follower = self._follower = Follower(
            self._connection,
            layout.OUT,
            [self._subject],
            self._add,
            start_seq=after and after + 1,
            capacity=self._capacity,
        )
        follower.on_refused = self._refuse
        catching_up = asyncio.create_task(follower.caught_up.wait(), name="catch up with a thread")
        catching_up.add_done_callback(lambda _: self._changed.set())
        try:
            while not self._closed:
                if self._unread:
                    stored = self._unread.popleft()
                    self._unread_bytes -= len(stored.message.data)
                    follower.refill()
                    if event := read_event(stored):
                        yield stored.seq, event
                elif self._refusal:
                    raise self._refusal
                elif follow or not follower.caught_up.is_set():
                    await self._await_change(None if follow else _REPLAY_SECONDS_MAX)
                else:
                    return
            raise Closed("this agent channel is closed")
        finally:
            catching_up.cancel()
            follower.stop()

    def close(self) -> None:
        self._closed = True
        self._changed.set()
        if self._follower:
            self._follower.stop()

    async def _await_change(self, timeout: float | None) -> None:
        self._changed.clear()
        try:
            async with asyncio.timeout(timeout):
                await self._changed.wait()
        except TimeoutError:
            raise Unavailable(f"NATS did not answer a read of {self._subject}") from None

    def _refuse(self, error: Unavailable) -> None:
        self._refusal = error
        self._changed.set()

    def _capacity(self) -> int:
        return WINDOW - len(self._unread) if self._unread_bytes < _UNREAD_BYTES_MAX else 0

    def _add(self, stored: Stored) -> None:
        self._unread.append(stored)
        self._unread_bytes += len(stored.message.data)
        self._changed.set()
