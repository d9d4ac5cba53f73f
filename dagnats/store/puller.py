"""Keeps a pull open on a consumer, never asking for more than its owner has room for."""

import asyncio
import itertools
from collections.abc import Callable

import orjson

from dagnats.store.connection import Callback, Connection
from dagnats.store.message import Message

EXPIRY = 5.0
HEARTBEAT = 2.0
_GRACE = 2.0
_RETRY_WAIT = 0.25
_MAX_OPEN_PULLS = 4
_MIN_PULL_BYTES = 2 << 20
_ROUTINE_ENDINGS = ("Batch Completed", "Message Size Exceeds MaxBytes", "Request Timeout")

ACK = b""
NAK = b"-NAK"
IN_PROGRESS = b"+WPI"


def nak_after(delay_ns: int) -> bytes:
    return b'-NAK {"delay":%d}' % delay_ns


class Puller:
    """`room` says how many more messages the owner could take now. Call `top_up` when that has grown.

    `on_status` gets heartbeats and every status that is not a routine end of a pull. `on_silence` is called
    when a pull got no answer at all, as when its consumer is gone. Pulling carries on after either.
    """

    def __init__(
        self,
        connection: Connection,
        stream: str,
        consumer: str,
        on_message: Callback,
        room: Callable[[], int],
        *,
        on_status: Callback | None = None,
        on_silence: Callable[[], None] | None = None,
        group: str = "",
    ) -> None:
        self._connection = connection
        self._subject = f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer}"
        self._on_message, self._room = on_message, room
        self._on_status, self._on_silence = on_status, on_silence
        self._group, self._pin = group, ""
        self._loop = asyncio.get_running_loop()
        self._credit = 0  # asked for and not yet delivered
        self._open: dict[str, float] = {}  # by reply subject: when to give up on it
        self._tokens = itertools.count()
        self._scheduled = False
        self._stopped = False
        self._inbox = connection.new_inbox()
        self._subscription = connection.subscribe(f"{self._inbox}.*", self._receive)
        self._stop_listening = connection.on_reconnect(self._start_over)
        self._watchdog = self._loop.call_later(_GRACE, self._check)
        self.top_up()

    def top_up(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            self._loop.call_soon(self._pull)

    def stop(self) -> None:
        """Stop at once. Messages that are on their way come back after their ack wait."""
        self._halt()
        self._subscription.cancel()

    async def drain(self) -> None:
        """Stop once the messages that are on their way have reached `on_message`."""
        self._halt()
        await self._subscription.drain()

    def _halt(self) -> None:
        self._stopped = True
        self._watchdog.cancel()
        self._stop_listening()

    def _pull(self) -> None:
        self._scheduled = False
        if self._stopped or len(self._open) >= _MAX_OPEN_PULLS or not self._connection.connected:
            return
        wanted = self._room() - self._credit
        # Asking only once half the credit is used keeps requests few.
        if wanted <= 0 or wanted < self._credit or (self._group and self._open and not self._pin):
            return
        request: dict[str, object] = {
            "batch": wanted,
            # Bounds what the server buffers for us, and makes it report the end of every pull.
            "max_bytes": max(self._connection.max_payload + 4096, _MIN_PULL_BYTES),
            "expires": int(EXPIRY * 1e9),
        }
        if self._group:
            request |= {"group": self._group, "id": self._pin, "idle_heartbeat": int(HEARTBEAT * 1e9)}
        reply = f"{self._inbox}.{next(self._tokens)}"
        self._open[reply] = self._loop.time() + EXPIRY + _GRACE
        self._credit += wanted
        self._connection.publish(self._subject, orjson.dumps(request), reply)

    def _receive(self, message: Message) -> None:
        if message.reply:
            if self._credit:
                self._credit -= 1
            if self._group and not self._pin:
                self._pin = message.header("Nats-Pin-Id")
            self._on_message(message)
            if not self._scheduled:
                self.top_up()
            return
        routine = message.status_text in _ROUTINE_ENDINGS
        if message.status != 100 and self._open.pop(message.subject, None) is not None:
            unused = int(message.header("Nats-Pending-Messages") or 0)
            self._credit = max(0, self._credit - unused) if self._open else 0
            if routine:
                self.top_up()
            else:
                self._loop.call_later(_RETRY_WAIT, self.top_up)
        if not routine and self._on_status and not self._stopped:
            self._on_status(message)

    def _start_over(self) -> None:
        self._open.clear()
        self._credit = 0
        self.top_up()

    def _check(self) -> None:
        self._watchdog = self._loop.call_later(_GRACE, self._check)
        now = self._loop.time()
        lost = [reply for reply, deadline in self._open.items() if deadline < now]
        for reply in lost:
            del self._open[reply]
        if not self._open:
            self._credit = 0
        self.top_up()
        if lost and not self._open and self._on_silence and self._connection.connected:
            self._on_silence()
