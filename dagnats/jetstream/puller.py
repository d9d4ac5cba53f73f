"""Keeps a pull open on a consumer, never asking for more than its owner has room for."""

import asyncio
import itertools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import orjson

from dagnats.jetstream import consumers
from dagnats.jetstream.connection import Callback, Connection
from dagnats.jetstream.message import Message
from dagnats.jetstream.pull_budget import budget_of
from dagnats.runtime.retry import RETRY_SECONDS
from dagnats.runtime.ticks import until_tick

EXPIRY = 5.0
HEARTBEAT = 2.0
_GRACE = 2.0
# Among very many, one that got nothing waits longer. It is as quick to get a message, but slower to notice
# that its pull was lost.
_MANY_PULLERS = 500
_IDLE_STRETCH = 4
_MAX_OPEN_PULLS = 4
_FETCH_BYTES = 2 << 20
_FETCH_EXPIRY = 0.1  # without one, a fetch from a consumer at its `max_ack_pending` waits for ever
_LONE_MESSAGE_BYTES = 8 << 20  # what one may have if `max_payload` was lowered after it was stored
_EMPTY_HEADERS = len("NATS/1.0\r\n\r\n")
_FULL = "Message Size Exceeds MaxBytes"
_ROUTINE_ENDINGS = ("Batch Completed", _FULL, "Request Timeout", "No Messages", "Requests Pending")
_CROWDED = "Exceeded MaxWaiting"
_LIMIT = re.compile(r"Exceeded MaxRequest(Batch|MaxBytes|Expires) of (\d.*)")
_SECONDS = {"h": 3600, "m": 60, "s": 1, "ms": 1e-3}
_PASSING = ("Leadership Change", "Consumer Deleted", "Server Shutdown", "Interest Expired")

# A pull waits with a small share of the connection's bytes. What does not fit that is fetched with more,
# and a message that does not fit a fetch either is fetched alone, whatever its size.
_WAIT, _FETCH, _FETCH_ONE = range(3)

ACK = b""
NAK = b"-NAK"
IN_PROGRESS = b"+WPI"


def nak_after(delay_ns: int) -> bytes:
    return b'-NAK {"delay":%d}' % delay_ns


class _Pull(NamedTuple):
    kind: int
    batch: int
    max_bytes: int
    reserved: int  # of the budget
    deadline: float


class Puller:
    """`capacity` says how many more messages the owner could take now. Call `refill` when that has grown.

    `on_status` gets heartbeats and every status that is not a routine end of a pull. `on_silence` is called
    when a pull got no answer at all, as when its consumer is gone. Pulling carries on after either.
    It keeps to the limits that the server names. Any other refusal shows in `consumers.refusal`.
    """

    def __init__(
        self,
        connection: Connection,
        stream: str,
        consumer: str,
        on_message: Callback,
        capacity: Callable[[], int],
        *,
        on_status: Callback | None = None,
        on_silence: Callable[[], None] | None = None,
        group: str = "",
    ) -> None:
        self._connection = connection
        self._subject = f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer}"
        self._stream, self._consumer = stream, consumer
        self._on_message, self._capacity = on_message, capacity
        self._on_status, self._on_silence = on_status, on_silence
        self._group, self._pin = group, ""
        self._loop = asyncio.get_running_loop()
        self._credit = 0  # asked for and not yet delivered
        self._byte_credit = 0
        self._open: dict[str, _Pull] = {}  # by reply subject
        self._kind = _WAIT  # of the next pull
        self._is_fetching = False
        self._max_batch = self._max_bytes = 1 << 62
        self._max_expiry = math.inf
        self._stretch = 1
        self._pause: asyncio.TimerHandle | None = None
        self._crowded_wait = RETRY_SECONDS
        self._pin_bytes = 0
        self._budget = budget_of(connection)
        self._budget.pullers += 1
        self._tokens = itertools.count()
        self._scheduled = False
        self._stopped = False
        self._inbox = connection.new_inbox()
        self._subscription = connection.subscribe(f"{self._inbox}.*", self._receive)
        self._stop_listening = connection.on_reconnect(self._start_over)
        self._watchdog = self._loop.call_later(_GRACE, self._check)
        self.refill()

    def refill(self) -> None:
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
        if not self._stopped:
            self._budget.pullers -= 1
        self._stopped = True
        self._budget.give_up_turn(self.refill)
        self._forget_pulls()
        self._watchdog.cancel()
        self._stop_listening()

    def _wanted(self) -> int:
        if self._stopped or self._pause or self._is_fetching or not self._connection.connected:
            return 0
        if len(self._open) >= _MAX_OPEN_PULLS or (self._group and self._open and not self._pin):
            return 0
        wanted = self._capacity() - self._credit
        # Asking only once half the credit is used keeps requests few.
        return 0 if wanted < self._credit else min(wanted, self._max_batch)

    def _pull(self) -> None:
        self._scheduled = False
        if (batch := self._wanted()) <= 0:
            self._budget.give_up_turn(self.refill)
            return
        kind = min(self._kind, _FETCH) if self._open else self._kind
        expiry = EXPIRY * self._stretch
        request: dict[str, object]
        if kind == _WAIT:
            self._budget.give_up_turn(self.refill)
            reserved = self._budget.take_share()
            request = {"expires": int(min(expiry, self._max_expiry) * 1e9)}
            if self._group:
                request["idle_heartbeat"] = int(min(HEARTBEAT, self._max_expiry * 0.4) * 1e9)
        else:
            lone = max(self._connection.max_payload, _LONE_MESSAGE_BYTES)
            reserved = _FETCH_BYTES if kind == _FETCH else lone
            if not self._budget.start_fetch(reserved, self.refill):
                return
            self._is_fetching = True
            request = {"no_wait": True, "expires": int(min(_FETCH_EXPIRY, self._max_expiry) * 1e9)}
        if kind == _FETCH_ONE:
            batch = max_bytes = 1  # so that any message uses up the credit
        else:  # it also makes the server report the end of a pull
            request["max_bytes"] = max_bytes = min(reserved, self._max_bytes)
        request["batch"] = batch
        if self._group:
            request |= {"group": self._group, "id": self._pin}
        reply = f"{self._inbox}.{next(self._tokens)}"
        self._open[reply] = _Pull(kind, batch, max_bytes, reserved, self._loop.time() + expiry + _GRACE)
        self._credit += batch
        self._byte_credit += max_bytes
        self._connection.publish(self._subject, orjson.dumps(request), reply)

    def _receive(self, message: Message) -> None:
        if not message.reply:
            self._receive_status(message)
            return
        self._stretch = 1
        if self._credit:
            self._credit -= 1
        header_bytes = len(message.raw_headers)
        if self._group:
            if not self._pin:
                self._pin = message.header("Nats-Pin-Id")
                self._pin_bytes = len(f"Nats-Pin-Id: {self._pin}\r\n")
            header_bytes -= self._pin_bytes  # the server adds the pin after it has counted
            if header_bytes == _EMPTY_HEADERS:
                header_bytes = 0
        self._byte_credit -= len(message.subject) + len(message.reply) + header_bytes + len(message.data)
        # The server does not report the end of a pull that fits to the byte.
        if self._byte_credit <= 0 and self._open:
            self._forget_pulls()
            self._kind = _FETCH
        self._on_message(message)
        if not self._scheduled:
            self.refill()

    def _receive_status(self, message: Message) -> None:
        text = message.status_text
        limit = _LIMIT.fullmatch(text)
        handled = (
            text in _ROUTINE_ENDINGS or text == _CROWDED or bool(limit and self._keep_to(*limit.groups()))
        )
        if message.status != 100 and message.subject in self._open:
            self._end_pull(message)
            is_idle = text == "Request Timeout" and not self._group
            self._stretch = _IDLE_STRETCH if is_idle and self._budget.pullers >= _MANY_PULLERS else 1
            if text == _CROWDED:  # as many others wait as the consumer allows, so its work gets done
                self._pause_for(self._crowded_wait)
                self._crowded_wait = min(2 * self._crowded_wait, EXPIRY)
            elif handled:
                self._crowded_wait = RETRY_SECONDS
                self.refill()
            else:
                self._pause_for(RETRY_SECONDS)
        if handled or self._stopped:
            return
        if message.status in (400, 409, 412) and text not in _PASSING:
            why = f"refuses pulls ({text})"
            line = consumers.needs_replacing(self._stream, self._consumer, why)
            consumers.report_refusal(self._connection, line)
        if self._on_status:
            self._on_status(message)

    def _end_pull(self, status: Message) -> None:
        pull = self._open.pop(status.subject)
        self._release(pull)
        # A pull that is refused comes back whole, with neither header.
        unused_bytes = int(status.header("Nats-Pending-Bytes") or pull.max_bytes)
        self._credit = max(0, self._credit - int(status.header("Nats-Pending-Messages") or pull.batch))
        self._byte_credit -= unused_bytes
        if not self._open or self._byte_credit <= 0:
            self._forget_pulls()
        if status.status_text == _FULL:
            self._kind = _FETCH_ONE if pull.kind == _FETCH and unused_bytes == pull.max_bytes else _FETCH
        elif pull.kind != _WAIT:
            self._kind = _WAIT

    def _keep_to(self, limit: str, value: str) -> bool:
        """False if no pull could."""
        if limit == "Batch":
            self._max_batch = int(value)
        elif limit == "MaxBytes":
            self._max_bytes = int(value)
        else:
            seconds = sum(float(n) * _SECONDS[unit] for n, unit in re.findall(r"([\d.]+)(ms|[hms])", value))
            if seconds < 0.01:
                return False
            self._max_expiry = 0.9 * seconds
        return True

    def _pause_for(self, seconds: float) -> None:
        def resume() -> None:
            self._pause = None
            self.refill()

        if self._pause is None:
            self._pause = self._loop.call_later(seconds, resume)

    def _release(self, pull: _Pull) -> None:
        if pull.kind == _WAIT:
            self._budget.return_share(pull.reserved)
        else:
            self._is_fetching = False
            self._budget.end_fetch(pull.reserved)

    def _forget_pulls(self) -> None:
        while self._open:
            self._release(self._open.popitem()[1])
        self._credit = self._byte_credit = 0

    def _start_over(self) -> None:
        self._stretch = 1
        self._forget_pulls()
        self.refill()

    def _check(self) -> None:
        self._watchdog = self._loop.call_later(until_tick(_GRACE * self._stretch), self._check)
        now = self._loop.time()
        lost = [reply for reply, pull in self._open.items() if pull.deadline < now]
        for reply in lost:
            self._release(self._open.pop(reply))
            self._kind = _WAIT
        if not self._open:
            self._forget_pulls()
        self.refill()
        if lost and not self._open and self._on_silence and self._connection.connected:
            self._on_silence()
