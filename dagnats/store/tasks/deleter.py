"""Deletes finished tasks ahead of their acks, where the task stream has many consumers.

For each ack of a message that is still stored, NATS asks every consumer of the stream whether it needs
that message. A delete costs the same however many there are. The ack always follows, so a delete that is
lost or refused loses nothing.
"""

import asyncio
from collections import deque
from itertools import islice
from typing import Any, NamedTuple

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, Refused
from dagnats.protocol import subjects

MANY_CONSUMERS = 500  # about twice as many as make an ack cost what a delete does
_DELETE = f"$JS.API.STREAM.MSG.DELETE.{subjects.TASKS}"
_AT_ONCE = 32  # the server has one queue for all requests, and drops them all if that overflows
_WAITING_MAX = 1024
_TIMEOUT_SECONDS = 1.0
# After a power cut a sequence may be another task's. No server is back as soon as this.
_AGE_SECONDS_MAX = 5.0


class _Finished(NamedTuple):
    reply: str
    seq: int
    received_at: float


class TaskDeleter:
    def __init__(self, connection: Connection, delay_seconds: float) -> None:
        self.is_on = False
        self._connection, self._delay_seconds = connection, delay_seconds
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[_Finished] = deque()
        self._job: asyncio.Task[None] | None = None
        self._is_allowed: bool | None = None  # until the first delete shows it
        self._reconnected_at = 0.0

    def observe(self, stream_info: dict[str, Any]) -> None:
        """In a cluster each request reaches every server, and a restart can go unnoticed."""
        is_crowded = stream_info["state"].get("consumer_count", 0) >= MANY_CONSUMERS
        is_single = not stream_info.get("cluster", {}).get("name")
        self.is_on = is_crowded and is_single and self._is_allowed is not False

    def on_reconnect(self) -> None:
        self._reconnected_at = self._loop.time()

    def take(self, reply: str, seq: int, received_at: float) -> bool:
        """If False, the ack is left to the caller."""
        if len(self._waiting) >= _WAITING_MAX:
            return False
        self._waiting.append(_Finished(reply, seq, received_at))
        if self._job is None:
            self._job = self._loop.create_task(self._drain(), name="delete finished tasks")
        return True

    def flush(self) -> None:
        """Ack all that waits, now."""
        if self._job is not None:
            self._job.cancel()
            self._job = None
        self._ack(len(self._waiting))

    async def _drain(self) -> None:
        await asyncio.sleep(self._delay_seconds)
        while self._waiting:
            batch = list(islice(self._waiting, _AT_ONCE if self._is_allowed else 1))
            try:
                await self._delete(batch)
            except Refused:
                self.is_on = self._is_allowed = False
                break
            except Unavailable:
                break
            self._ack(len(batch))
        self._job = None
        self.flush()

    async def _delete(self, batch: list[_Finished]) -> None:
        since = max(self._reconnected_at, self._loop.time() - _AGE_SECONDS_MAX)
        if seqs := [each.seq for each in batch if each.received_at > since]:
            self._connection.require_connected()
            for seq in seqs[:-1]:
                api.delete_message(self._connection, subjects.TASKS, seq)
            last = b'{"seq":%d,"no_erase":true}' % seqs[-1]  # its answer paces the rest
            await self._connection.optional_request(_DELETE, last, timeout=_TIMEOUT_SECONDS)
            self._is_allowed = True

    def _ack(self, count: int) -> None:
        if count:
            self._connection.ack_all([self._waiting.popleft().reply for _ in range(count)])
