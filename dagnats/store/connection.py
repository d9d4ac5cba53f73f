"""One NATS connection, with synchronous publishing and callbacks.

nats-py connects, authenticates, pings and reconnects. Its own message path costs a coroutine, a queue
and a task switch for each message, and drops messages when that queue is full, so this module takes over
the framing in both directions. It is the only one that uses nats-py's private attributes.
"""

import asyncio
import contextlib
import itertools
import logging
import os
import time
from collections.abc import Callable
from typing import Self

from dagnats.errors import TooLarge, Unavailable
from dagnats.stopping import forks
from dagnats.store import _nats
from dagnats.store.message import Message
from dagnats.store.options import NatsOptions as NatsOptions
from dagnats.store.options import connect_arguments

log = logging.getLogger(__name__)

REQUEST_TIMEOUT = 5.0
_HEADER_FRAME_BYTES = len("NATS/1.0\r\n\r\n")
_RETRY_WAIT = 0.25

Callback = Callable[[Message], None]


class NoResponders(Unavailable):
    """Nothing subscribes to the subject of a request."""


class Connection:
    """While NATS is away, what is published is dropped: whatever must arrive is sent again by its owner."""

    def __init__(self, options: NatsOptions) -> None:
        self.options = options
        self.connected = False
        self.max_payload = 0
        self.server_version = ""
        # Asked just before each write; while it says no, what was published is dropped.
        self.may_write: Callable[[], bool] | None = None
        self._loop = asyncio.get_running_loop()
        self._client = _nats.Client()
        self._connect_arguments = connect_arguments(options)
        self._closing = False
        self._outgoing: list[bytes] = []
        self._ids = itertools.count(1)
        self._callbacks: dict[bytes, Callback] = {}
        self._subscribe_frames: dict[bytes, bytes] = {}
        self._reconnect_listeners: list[Callable[[], None]] = []
        self._reopening: asyncio.Task[None] | None = None
        self._inbox = self.new_inbox()
        self._replies: dict[str, asyncio.Future[Message]] = {}
        self.subscribe(f"{self._inbox}.*", self._on_reply)

    @classmethod
    async def open(cls, options: NatsOptions, name: str, *, patience: float = 2.0) -> Self:
        """Connect, trying for `patience` seconds. Once connected, it reconnects for ever."""
        connection = cls(options)
        await connection._connect(name, patience)
        return connection

    async def close(self) -> None:
        self._write()
        self._closing, self.connected = True, False
        if self._reopening:
            self._reopening.cancel()
        with contextlib.suppress(OSError, RuntimeError, TimeoutError, _nats.Error):
            await asyncio.wait_for(self._client.close(), 2)
        self._fail_requests()

    # Sending

    def fits(self, data: bytes, headers: str = "") -> bool:
        """The server counts headers too, and closes the connection on a message that is too large."""
        return len(data) + len(headers.encode()) + _HEADER_FRAME_BYTES <= self.max_payload

    def require_fit(self, data: bytes, headers: str = "") -> None:
        if not self.fits(data, headers):
            raise TooLarge(f"message of {len(data)} bytes is too large: NATS allows {self.max_payload}")

    def publish(self, subject: str, data: bytes = b"", reply: str = "", headers: str = "") -> None:
        """`subject` must be made of checked names, and `headers` come from `store.message`."""
        size = len(data)
        if size + 4 * len(headers) + _HEADER_FRAME_BYTES > self.max_payload:
            self.require_fit(data, headers)
        if headers:
            extra = _HEADER_FRAME_BYTES + (len(headers) if headers.isascii() else len(headers.encode()))
            head = f"HPUB {subject} {reply} {extra} {extra + size}\r\nNATS/1.0\r\n{headers}\r\n"
        else:
            head = f"PUB {subject} {reply} {size}\r\n"
        if not self._outgoing:
            self._loop.call_soon(self._write)
        self._outgoing += (head.encode(), data, b"\r\n")

    async def request(
        self, subject: str, data: bytes = b"", *, headers: str = "", timeout: float = REQUEST_TIMEOUT
    ) -> Message:
        """Raises Unavailable when no answer comes."""
        self.require_connected()
        reply = f"{self._inbox}.{next(self._ids)}"
        self.publish(subject, data, reply, headers)
        answer: asyncio.Future[Message] = self._loop.create_future()
        self._replies[reply] = answer
        try:
            async with asyncio.timeout(timeout):
                message = await answer
        except TimeoutError:
            raise Unavailable(f"NATS did not answer within {timeout:g} s ({subject})") from None
        finally:
            self._replies.pop(reply, None)
        if message.status == 503:
            raise NoResponders(f"nothing answers on {subject}")
        return message

    async def flush(self, timeout: float = REQUEST_TIMEOUT) -> None:
        """Wait until the server has read all that was published."""
        # A round trip to ourselves: unlike a ping, it queues behind the messages on their way to us.
        self.require_connected()
        subject = f"{self._inbox}.{next(self._ids)}"
        answer = self._replies[subject] = self._loop.create_future()
        self.publish(subject)
        try:
            await asyncio.wait_for(answer, timeout)
        except TimeoutError:
            raise Unavailable(f"NATS did not answer within {timeout:g} s") from None
        finally:
            self._replies.pop(subject, None)

    def require_connected(self) -> None:
        if not self.connected:
            raise Unavailable(f"not connected to NATS at {self.options.public_url}")

    # Receiving

    @staticmethod
    def new_inbox() -> str:
        return f"_INBOX.{os.urandom(8).hex()}"

    def subscribe(self, subject: str, callback: Callback, queue: str = "") -> "Subscription":
        """`callback` runs in the read loop, so it must not block. It survives reconnects."""
        sid = b"%d" % next(self._ids)
        self._callbacks[sid] = callback
        self._subscribe_frames[sid] = b"SUB %b %b %b\r\n" % (subject.encode(), queue.encode(), sid)
        self._send_frame(self._subscribe_frames[sid])
        return Subscription(self, sid)

    def on_reconnect(self, listener: Callable[[], None]) -> Callable[[], None]:
        """Call `listener` after each reconnect. Returns a function that removes it."""
        self._reconnect_listeners.append(listener)

        def remove() -> None:
            if listener in self._reconnect_listeners:
                self._reconnect_listeners.remove(listener)

        return remove

    # Internals

    def _send_frame(self, frame: bytes) -> None:
        if not self.connected:
            return
        self._write()
        self._write_to_socket(frame)  # subscriptions are never fenced off

    def _write(self) -> None:
        if self._outgoing:
            data = b"".join(self._outgoing)
            self._outgoing.clear()
            if self.connected and (self.may_write is None or self.may_write()):
                self._write_to_socket(data)

    def _write_to_socket(self, data: bytes) -> None:
        transport = self._client._transport
        if transport is not None and self._client.is_connected:
            with contextlib.suppress(OSError, RuntimeError):  # the read loop sees the loss and reconnects
                transport.write(data)

    def _on_reply(self, message: Message) -> None:
        answer = self._replies.get(message.subject)
        if answer is not None and not answer.done():
            answer.set_result(message)

    def _fail_requests(self) -> None:
        for answer in self._replies.values():
            if not answer.done():
                answer.set_exception(Unavailable(f"lost the connection to NATS at {self.options.public_url}"))

    async def _connect(self, name: str, patience: float) -> None:
        deadline = time.monotonic() + patience
        while (error := await self._try_servers(name)) is not None:
            cause = str(error).removeprefix("nats: ").strip("'") or "timed out"
            refused = "authorization" in cause.lower() or isinstance(error, ValueError)
            if time.monotonic() >= deadline or (refused and not self.server_version):
                raise Unavailable(f"cannot connect to NATS at {self.options.public_url}: {cause}")
            await asyncio.sleep(_RETRY_WAIT)
        self._client.options.update(max_reconnect_attempts=-1)
        await self._on_connected()

    async def _try_servers(self, name: str) -> Exception | None:
        errors: list[Exception] = []

        async def on_error(error: Exception) -> None:
            errors[:] = [error]
            log.log(logging.WARNING if self.connected else logging.DEBUG, "NATS: %s", error)

        async def on_closed() -> None:
            # nats-py gives up for good on any error that the server reports.
            if self._client is client and self.server_version and not self._closing:
                self._reopening = self._loop.create_task(self._connect(name, float("inf")))

        client = self._client = _nats.Client()
        client._ps = _Framer(client, self._callbacks)
        try:
            await client.connect(
                **self._connect_arguments,
                name=name,
                error_cb=on_error,
                disconnected_cb=self._on_disconnected,
                reconnected_cb=self._on_connected,
                closed_cb=on_closed,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                ping_interval=5,
            )
        except (OSError, TimeoutError, ValueError, _nats.Error) as error:
            return errors[0] if errors else error
        client.options.update(reconnect_time_wait=_RETRY_WAIT)
        return None

    async def _on_disconnected(self) -> None:
        if self.connected:
            log.warning("lost the connection to NATS at %s", self.options.public_url)
        self.connected = False
        self._fail_requests()

    async def _on_connected(self) -> None:
        if self.server_version:
            log.info("connected to NATS again")
        self.max_payload = self._client.max_payload
        self.server_version = self._client._server_info["version"]
        writer = getattr(self._client._transport, "_io_writer", None)
        if writer is not None and (socket := writer.get_extra_info("socket")) is not None:
            forks.close_in_forks(socket.fileno())
        self._outgoing.clear()
        self.connected = True
        self._write_to_socket(b"".join(self._subscribe_frames.values()))
        for listener in list(self._reconnect_listeners):
            listener()


class Subscription:
    def __init__(self, connection: Connection, sid: bytes) -> None:
        self._connection, self._sid = connection, sid

    def cancel(self) -> None:
        """Stop at once, dropping messages that are on their way."""
        self._unsubscribe()
        self._connection._callbacks.pop(self._sid, None)

    async def drain(self) -> None:
        """Stop once the messages that are on their way have reached the callback."""
        self._unsubscribe()
        try:
            with contextlib.suppress(Unavailable):
                await self._connection.flush(2)
        finally:
            self.cancel()

    def _unsubscribe(self) -> None:
        if self._connection._subscribe_frames.pop(self._sid, None):
            self._connection._send_frame(b"UNSUB %b\r\n" % self._sid)


class _Framer(_nats.Parser):
    """Hands messages straight to their callbacks, and every other line to nats-py's parser."""

    def __init__(self, client: _nats.Client, callbacks: dict[bytes, Callback]) -> None:
        self._callbacks = callbacks
        super().__init__(client)

    def reset(self) -> None:
        super().reset()
        self._chunks: list[bytes] = []
        self._missing = 0  # bytes until the message in `_chunks` is whole

    async def parse(self, data: bytes = b"") -> None:
        if self._chunks:
            self._chunks.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return
            data = b"".join(self._chunks)
            self._chunks = []
        position, size, callbacks = 0, len(data), self._callbacks
        while position < size:
            line_end = data.find(b"\r\n", position)
            if line_end < 0:
                self._chunks, self._missing = [data[position:]], 1
                return
            start = line_end + 2
            words = data[position:line_end].split()
            if words[0] == b"MSG":
                body, reply = start, words[3] if len(words) == 5 else b""
            elif words[0] == b"HMSG":
                body, reply = start + int(words[-2]), words[3] if len(words) == 6 else b""
            else:
                await super().parse(data[position:start])
                position = start
                continue
            end = start + int(words[-1])
            if end + 2 > size:
                self._chunks, self._missing = [data[position:]], end + 2 - size
                return
            position = end + 2
            if callback := callbacks.get(words[2]):
                subject = words[1].decode(errors="replace")
                try:
                    callback(
                        Message(subject, reply.decode(errors="replace"), data[body:end], data[start:body])
                    )
                except Exception:
                    log.exception("a subscriber to %s failed", subject)
