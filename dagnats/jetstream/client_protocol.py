"""The NATS client protocol, with synchronous publishing and callbacks. `Connection` gives it a socket.

nats-py only logs in. Its own message path costs a coroutine, a queue and a task switch for each message,
and drops messages when that queue is full. It also ignores most of what a server reports.
"""

import abc
import asyncio
import contextlib
import itertools
import logging
import math
import os
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from dagnats.errors import TooLarge, Unavailable
from dagnats.jetstream import _nats, server_errors
from dagnats.jetstream.framer import Callback
from dagnats.jetstream.message import Message
from dagnats.jetstream.options import NatsOptions
from dagnats.jetstream.server_errors import Refused

log = logging.getLogger("dagnats.jetstream.connection")  # one logger for both halves of a connection

REQUEST_TIMEOUT = 5.0
_HEADER_FRAME_BYTES = len("NATS/1.0\r\n\r\n")
_KEPT_BYTES_MAX = 8 << 20
_KEPT_OVERHEAD_BYTES = 256
PROBLEM_SECONDS = 30.0  # for how long a denied publish, or the loss of the connection, is a problem

_Listener = TypeVar("_Listener")


class NoResponders(Unavailable):
    """Nothing subscribes to the subject of a request."""


@dataclass
class _Ping:
    """The server handles lines in order, so its PONG confirms each subscription that it did not refuse."""

    sids: set[bytes] = field(default_factory=set)
    answered: asyncio.Future[None] | None = None


class ClientProtocol(abc.ABC):
    """While NATS is away, what is published is dropped: whatever must arrive is sent again by its owner."""

    def __init__(self, options: NatsOptions) -> None:
        self.options = options
        self.connected = False
        self.max_payload = 0
        # Asked just before each write; while it says no, what was published is dropped.
        self.may_write: Callable[[], bool] | None = None
        self._loop = asyncio.get_running_loop()
        self._socket: _nats.Socket | None = None
        self._is_open = False  # until it is, a refusal is raised and not logged
        self._cause = ""  # of not being connected
        self._passing_problem, self._passing_problem_until = "", -math.inf
        self._outgoing: list[bytes] = []
        self._kept: deque[tuple[str, bytes, str]] = deque()  # see `publish_or_keep`
        self._kept_bytes = 0
        self._ids = itertools.count(1)
        self._callbacks: dict[bytes, Callback] = {}
        self._subscribe_frames: dict[bytes, bytes] = {}
        self._refusals: dict[bytes, str] = {}  # by subscription
        self._pings: deque[_Ping] = deque()
        self._unconfirmed: set[bytes] = set()  # subscribed since the last ping
        self._reconnect_listeners: list[Callable[[], None]] = []
        self._denial_listeners: list[Callable[[str, Refused], None]] = []
        self._optional_subjects: set[str] = set()
        self._inbox_prefix = options.inbox_prefix or "_INBOX"
        self.unread_inbox = f"{self._inbox_prefix}.unread"  # for a request whose answer is of no interest
        self._inbox = self.new_inbox()
        self._replies: dict[str, tuple[str, asyncio.Future[Message]]] = {}  # with the request's subject
        self._reply_sid = self.subscribe(f"{self._inbox}.*", self._on_reply)._sid
        if options.jetstream_domain:  # replaced, so that other connections pay nothing for it
            self.publish = self._publish_in_domain  # type: ignore[method-assign]

    @property
    def problem(self) -> str:
        """One line on what keeps messages from moving. It is empty when all is well."""
        if not self.connected:
            cause = f": {self._cause}" if self._cause else ""
            return f"not connected to NATS at {self.options.public_url}{cause}"
        if self._refusals:
            return next(iter(self._refusals.values()))
        return self._passing_problem if self._loop.time() < self._passing_problem_until else ""

    # Sending

    def fits(self, data: bytes, headers: str = "") -> bool:
        """The server counts headers too, and closes the connection on a message that is too large."""
        return len(data) + len(headers.encode()) + _HEADER_FRAME_BYTES <= self.max_payload

    def require_fit(self, data: bytes, headers: str = "") -> None:
        if not self.fits(data, headers):
            overhead = len(headers.encode()) + _HEADER_FRAME_BYTES
            raise TooLarge(
                f"message of {len(data)} bytes is too large: NATS allows {self.max_payload} (max_payload), "
                f"and headers take {overhead} of that"
            )

    def publish(self, subject: str, data: bytes = b"", reply: str = "", headers: str = "") -> None:
        """`subject` must be made of checked names, and `headers` come from `jetstream.message`."""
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

    def publish_or_keep(self, subject: str, data: bytes, headers: str = "") -> None:
        """As `publish`, but the newest messages of an outage are sent at its end, before all else."""
        if self.connected:
            self.publish(subject, data, headers=headers)
            return
        self.require_fit(data, headers)
        self._kept.append((subject, data, headers))
        self._kept_bytes += len(data) + _KEPT_OVERHEAD_BYTES
        while self._kept_bytes > _KEPT_BYTES_MAX and len(self._kept) > 1:
            self._kept_bytes -= len(self._kept.popleft()[1]) + _KEPT_OVERHEAD_BYTES

    def ack_all(self, replies: list[str]) -> None:
        """Publish an empty message to each of these reply subjects."""
        if not replies:
            return
        if not self._outgoing:
            self._loop.call_soon(self._write)
        self._outgoing.append("".join([f"PUB {reply} 0\r\n\r\n" for reply in replies]).encode())

    async def request(
        self, subject: str, data: bytes = b"", *, headers: str = "", timeout: float = REQUEST_TIMEOUT
    ) -> Message:
        """Raises Unavailable when no answer comes, and Refused at once when the server forbids it."""
        self.require_connected()
        if self._reply_sid in self._refusals:
            raise Refused(self._refusals[self._reply_sid])
        reply = f"{self._inbox}.{next(self._ids)}"
        self.publish(subject, data, reply, headers)
        answer: asyncio.Future[Message] = self._loop.create_future()
        self._replies[reply] = subject, answer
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

    async def optional_request(
        self, subject: str, data: bytes = b"", *, timeout: float = REQUEST_TIMEOUT
    ) -> Message:
        """As `request`, for one that work does not depend on: its refusal is not a `problem`."""
        self._optional_subjects.add(subject)
        try:
            return await self.request(subject, data, timeout=timeout)
        finally:
            self._optional_subjects.discard(subject)

    async def flush(self, timeout: float = REQUEST_TIMEOUT) -> None:
        """Wait until the server has read all that was published, and we all that it had sent by then."""
        self.require_connected()
        if self.may_write is not None and not self.may_write():
            raise Unavailable("this process may not write to NATS at present")
        await self._round_trip(timeout)

    def require_connected(self) -> None:
        if not self.connected:
            raise Unavailable(self.problem)

    def on_denied(self, listener: Callable[[str, Refused], None]) -> Callable[[], None]:
        """Call `listener` with the subject of each forbidden publish. Returns a function that removes it."""
        return _listen(self._denial_listeners, listener)

    # Receiving

    def new_inbox(self) -> str:
        return f"{self._inbox_prefix}.{os.urandom(8).hex()}"

    def subscribe(self, subject: str, callback: Callback, queue: str = "") -> "Subscription":
        """`callback` runs in the read loop, so it must not block. It survives reconnects."""
        sid = b"%d" % next(self._ids)
        self._callbacks[sid] = callback
        self._subscribe_frames[sid] = b"SUB %b %b %b\r\n" % (subject.encode(), queue.encode(), sid)
        self._unconfirmed.add(sid)
        self._send_frame(self._subscribe_frames[sid])
        return Subscription(self, sid)

    async def confirm_subscriptions(
        self, timeout: float = REQUEST_TIMEOUT, *, optional: tuple[str, ...] = ()
    ) -> None:
        """Raises Refused unless the server has accepted all subscriptions so far, but those to `optional`."""
        self.require_connected()
        await self._round_trip(timeout)
        for sid, cause in self._refusals.items():
            if self._subscribe_frames[sid].split()[1].decode() not in optional:
                raise Refused(cause)

    def on_reconnect(self, listener: Callable[[], None]) -> Callable[[], None]:
        """Call `listener` whenever messages may have been missed. Returns a function that removes it.

        That is after a reconnect, and when the server accepts a subscription that it had refused.
        """
        return _listen(self._reconnect_listeners, listener)

    # Writing

    def _publish_in_domain(self, subject: str, data: bytes = b"", reply: str = "", headers: str = "") -> None:
        """A leaf node passes the API and the buckets on to its hub only under the domain's prefix."""
        if subject.startswith(("$JS.API.", "$KV.")):
            subject = f"$JS.{self.options.jetstream_domain}.API.{subject.removeprefix('$JS.API.')}"
        ClientProtocol.publish(self, subject, data, reply, headers)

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
        if self._socket is not None:
            self._socket.write(data)

    def _ping(self, answered: asyncio.Future[None] | None = None) -> None:
        self._write()
        self._pings.append(_Ping(self._unconfirmed, answered))
        self._unconfirmed = set()
        self._write_to_socket(b"PING\r\n")

    async def _round_trip(self, timeout: float) -> None:
        self._ping(answered := self._loop.create_future())
        try:
            async with asyncio.timeout(timeout):
                await answered
        except TimeoutError:
            raise Unavailable(f"NATS did not answer within {timeout:g} s") from None

    # What the server says

    def _on_reply(self, message: Message) -> None:
        waiting = self._replies.get(message.subject)
        if waiting is not None and not waiting[1].done():
            waiting[1].set_result(message)

    def on_ping(self) -> None:
        self._write_to_socket(b"PONG\r\n")

    def on_pong(self) -> None:
        if not self._pings:
            return
        ping = self._pings.popleft()
        if ping.answered is not None and not ping.answered.done():
            ping.answered.set_result(None)
        if accepted := ping.sids & self._refusals.keys():
            for sid in accepted:
                del self._refusals[sid]
            self._tell_of_gap()

    def on_error(self, text: str) -> None:
        cause = server_errors.explain(text, self._inbox_prefix)
        if (subject := server_errors.denied_publish(text)) is not None:
            self._on_denied(subject, cause)
        elif (denied := server_errors.denied_subscription(text)) is not None:
            frames = self._subscribe_frames.items()
            self._on_refused({sid for sid, frame in frames if frame.split()[1:-1] == denied}, cause)
        elif server_errors.is_about_a_subscription(text):
            # It does not say which. `_subscribe_again` finds out.
            suspects = self._pings[0].sids if self._pings else self._unconfirmed
            self._on_refused(suspects & self._subscribe_frames.keys(), cause)
        elif server_errors.is_about_a_message(text):
            self._note_problem(cause)
        else:
            self._drop(cause)

    def _on_denied(self, subject: str, cause: str) -> None:
        if self.options.jetstream_domain:
            inner = subject.removeprefix(f"$JS.{self.options.jetstream_domain}.API.")
            subject = inner if inner == subject or inner.startswith("$KV.") else f"$JS.API.{inner}"
        if subject not in self._optional_subjects:
            self._note_problem(cause)
        for asked, answer in self._replies.values():
            if asked == subject and not answer.done():
                answer.set_exception(Refused(cause))
        for listener in list(self._denial_listeners):
            listener(subject, Refused(cause))

    def _on_refused(self, sids: set[bytes], cause: str) -> None:
        if not sids:  # it was cancelled meanwhile
            self._note_problem(cause)
        elif self._is_open and cause not in self._refusals.values():
            log.error("%s", cause)
        (self._pings[0].sids if self._pings else self._unconfirmed).difference_update(sids)
        self._refusals |= dict.fromkeys(sids, cause)

    def _note_problem(self, problem: str) -> None:
        now = self._loop.time()
        if now >= self._passing_problem_until:
            log.error("%s", problem)
        self._passing_problem, self._passing_problem_until = problem, now + PROBLEM_SECONDS

    def _tell_of_gap(self) -> None:
        for listener in list(self._reconnect_listeners):
            try:
                listener()
            except Exception:
                log.exception("cannot resume after reconnecting to NATS")

    # Gaining and losing the socket

    @abc.abstractmethod
    def _drop(self, cause: str) -> None:
        """Give up the present socket."""

    async def _on_connected(self) -> None:
        self._outgoing.clear()
        self.connected, self._cause = True, ""
        self._unconfirmed = set(self._subscribe_frames)
        self._write_to_socket(b"".join(self._subscribe_frames.values()))
        kept, self._kept, self._kept_bytes = self._kept, deque(), 0
        for subject, data, headers in kept:
            with contextlib.suppress(TooLarge):  # for this server
                self.publish(subject, data, headers=headers)
        self._tell_of_gap()

    def _on_disconnected(self) -> None:
        cause = f": {self._cause}" if self._cause else ""
        lost = f"lost the connection to NATS at {self.options.public_url}{cause}"
        pings, self._pings = self._pings, deque()
        for ping in pings:
            if ping.answered is not None and not ping.answered.done():
                ping.answered.set_exception(Unavailable(lost if self.connected else self._cause))
        self.connected = False
        for _, answer in self._replies.values():
            if not answer.done():
                answer.set_exception(Unavailable(lost))

    def _subscribe_again(self) -> None:
        """One at a time, so that an error which names no subject is about that one."""
        for sid in sorted(self._refusals, key=int):
            self._send_frame(b"UNSUB %b\r\n%b" % (sid, self._subscribe_frames[sid]))
            self._unconfirmed.add(sid)
            self._ping()


def _listen(listeners: list[_Listener], listener: _Listener) -> Callable[[], None]:
    listeners.append(listener)

    def remove() -> None:
        if listener in listeners:
            listeners.remove(listener)

    return remove


class Subscription:
    def __init__(self, connection: ClientProtocol, sid: bytes) -> None:
        self._connection, self._sid = connection, sid

    @property
    def refusal(self) -> str:
        """Why the server has refused it, if it has. It is tried again every few seconds."""
        return self._connection._refusals.get(self._sid, "")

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
        self._connection._refusals.pop(self._sid, None)
        self._connection._unconfirmed.discard(self._sid)
        if self._connection._subscribe_frames.pop(self._sid, None):
            self._connection._send_frame(b"UNSUB %b\r\n" % self._sid)
