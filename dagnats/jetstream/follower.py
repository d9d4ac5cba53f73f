"""Follows a stream in order, without a gap or a repeat, through reconnects and restarts of NATS."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Sequence

from dagnats.errors import Unavailable
from dagnats.jetstream import api, consumers
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Message, Stored, delivery_of
from dagnats.jetstream.puller import Puller
from dagnats.protocol import names
from dagnats.protocol.times import SECOND, format_time
from dagnats.runtime.retry import RETRY_SECONDS, Backoff

log = logging.getLogger(__name__)

WINDOW = 512
_CATCH_UP_CHECK_SECONDS = 0.25
_CHECK_INTERVAL_SECONDS = 10.0
_INACTIVE_THRESHOLD_NS = 30 * SECOND


class Follower:
    """Calls `on_message` for each message from `start_seq`, or else `start_ns`, until `stop`.

    No `subjects` means all. `on_message` runs in the read loop, so it must not block. `capacity` says how
    many more messages the owner could take now; call `refill` when that has grown. `caught_up` is set when,
    for the first time, no message is left to deliver, also if it reads from a replica that lags.

    It reads through a consumer of its own, without acks, and replaces it after any fault. `on_resumed` then
    gets the most seconds for which it may have been blind: what came and went meanwhile is missed.
    `on_refused` gets the error if NATS allows no more consumers. It keeps trying until it is stopped.
    """

    def __init__(
        self,
        connection: Connection,
        stream: str,
        subjects: Sequence[str],
        on_message: Callable[[Stored], None],
        *,
        start_seq: int = 0,
        start_ns: int = 0,
        capacity: Callable[[], int] = lambda: WINDOW,
    ) -> None:
        self.caught_up = asyncio.Event()
        self.on_resumed: Callable[[float], None] | None = None
        self.on_refused: Callable[[Unavailable], None] | None = None
        self._in_touch_at = 0.0
        self._connection, self._stream, self._subjects = connection, stream, list(subjects)
        self._on_message, self._capacity = on_message, capacity
        self._next_seq, self._start_ns = start_seq, start_ns
        self._consumer = ""
        self._received = 0  # from this consumer
        self._newest_seq = 0  # of the leader's last message for us; looked up only until caught up
        self._puller: Puller | None = None
        self._broken = asyncio.Event()
        self._stop_listening = connection.on_reconnect(self._break)
        self._task = asyncio.create_task(self._follow(), name=f"follow {stream}")

    def refill(self) -> None:
        if self._puller:
            self._puller.refill()

    def stop(self) -> None:
        self._task.cancel()
        self._stop_listening()
        self._break()

    def _break(self) -> None:
        self._broken.set()
        if self._puller:
            self._puller.stop()
            self._puller = None
            subject = f"$JS.API.CONSUMER.DELETE.{self._stream}.{self._consumer}"
            self._connection.publish(subject, reply=self._connection.unread_inbox)

    async def _follow(self) -> None:
        backoff = Backoff(log)
        while True:
            try:
                await self._open()
                backoff.reset()
                await self._check_until_broken()
            except Unavailable as error:
                if isinstance(error, api.ApiError) and error.code == consumers.LIMIT_REACHED:
                    consumers.report_refusal(self._connection, str(error))
                    if self.on_refused:
                        self.on_refused(error)
                elif self._connection.connected:  # a lost connection is reported once, not by each follower
                    backoff.failed(f"cannot follow {self._stream}", error, permanent=api.is_permanent(error))
                self._break()
                await asyncio.sleep(RETRY_SECONDS)

    async def _open(self) -> None:
        self._consumer, self._received = f"follow-{names.new_id()[:16]}", 0
        config: dict[str, object] = {
            "inactive_threshold": _INACTIVE_THRESHOLD_NS,
            "filter_subjects": self._subjects,
        }
        if self._next_seq:
            config |= {"deliver_policy": "by_start_sequence", "opt_start_seq": self._next_seq}
        elif self._start_ns:
            config |= {"deliver_policy": "by_start_time", "opt_start_time": format_time(self._start_ns)}
        info = await consumers.create_reader(self._connection, self._stream, self._consumer, config)
        if "cluster" in info and not self.caught_up.is_set():
            await self._look_up_newest()
        self._broken.clear()
        self._puller = Puller(
            self._connection,
            self._stream,
            self._consumer,
            self._receive,
            self._capacity,
            on_status=lambda _: self._break(),
            on_silence=self._break,
        )
        if not info["num_pending"]:
            self._on_drained()
        if self._in_touch_at and self.on_resumed:
            self.on_resumed(time.monotonic() - self._in_touch_at)
        self._in_touch_at = time.monotonic()

    async def _look_up_newest(self) -> None:
        lasts = [
            await api.get_message(self._connection, self._stream, last_by_subj=subject)
            for subject in self._subjects or [">"]
        ]
        since_ns = 0 if self._next_seq else self._start_ns
        self._newest_seq = max((last.seq for last in lasts if last and last.time_ns >= since_ns), default=0)

    def _on_drained(self) -> None:
        """The consumer has no more, but the replica that it is on may be behind."""
        if self._newest_seq < max(self._next_seq, 1):
            self.caught_up.set()

    async def _check_until_broken(self) -> None:
        """Finds a lost message that has no successor to show the gap, and an end that was deleted."""
        delivered = 0
        while True:
            interval = _CHECK_INTERVAL_SECONDS if self.caught_up.is_set() else _CATCH_UP_CHECK_SECONDS
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(interval):
                    await self._broken.wait()
            if self._broken.is_set() or self._received < delivered:
                self._break()
                return
            info = await api.request(self._connection, f"CONSUMER.INFO.{self._stream}.{self._consumer}")
            delivered, self._in_touch_at = info["delivered"]["consumer_seq"], time.monotonic()
            if not info["num_pending"] and self._received >= delivered and not self.caught_up.is_set():
                if self._newest_seq:  # it may have been deleted since
                    await self._look_up_newest()
                self._on_drained()

    def _receive(self, message: Message) -> None:
        delivery = delivery_of(message)
        if delivery.consumer_seq != self._received + 1:
            self._break()
            return
        self._received += 1
        self._next_seq = delivery.stream_seq + 1
        if not delivery.pending:
            self._on_drained()
        self._on_message(Stored(delivery.stream_seq, delivery.time_ns, message))
