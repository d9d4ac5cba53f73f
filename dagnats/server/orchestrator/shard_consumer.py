"""Reads and acks a shard's log: in order and without a gap, from the first event no checkpoint covers."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable

from dagnats.errors import Unavailable
from dagnats.jetstream import api, consumers
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Message
from dagnats.jetstream.puller import ACK, Puller
from dagnats.protocol import subjects
from dagnats.store import resources

_ACK_POINTS_MAX = 1024
_HEARTBEAT_STATUS = 100
_CONFIRM_TIMEOUT_SECONDS = 0.5
# A replicated consumer's heartbeat counts events that it holds back until a quorum has noted them.
_REPLICATION_SECONDS = 5.0


class ResyncNeeded(Exception):
    """What is in memory may differ from the log. The shard must start again from the log."""


class ShardConsumer:
    """`on_event` gets each message with its sequence and time. After `on_resync_needed` it gets no more."""

    def __init__(
        self,
        connection: Connection,
        shard: int,
        on_event: Callable[[Message, int, int], None],
        capacity: Callable[[], int],
        on_resync_needed: Callable[[ResyncNeeded], None],
    ) -> None:
        self.delivered = 0
        self.takeover_seq = 0  # an earlier owner may have acted on the events up to here
        self.seen_seq = 0  # and was sent those up to here
        self._connection, self._shard = connection, shard
        self._on_event, self._capacity, self._on_resync_needed = on_event, capacity, on_resync_needed
        self._puller: Puller | None = None
        self._last_seq, self._last_reply = 0, ""
        self._marked_seq = self._acked_seq = 0
        self._unconfirmed_ack = ""
        self._patience = 0.0
        self._missing_since = (-1, 0.0)  # how many had come when a heartbeat first counted more, and when
        self._ack_points: deque[tuple[int, str]] = deque(maxlen=_ACK_POINTS_MAX)

    async def take_over(self) -> None:
        connection, name = self._connection, subjects.shard_consumer(self._shard)
        consumer = await resources.ensure_shard_consumer(connection, self._shard)
        fault = consumers.unfit(subjects.HISTORY, name, consumer.get("config", {}), pinned=True)
        if fault := fault or consumers.paused(subjects.HISTORY, name, consumer):
            consumers.report_refusal(connection, fault)
            raise Unavailable(fault)
        self._patience = _REPLICATION_SECONDS if consumer.get("cluster", {}).get("replicas") else 0
        self.seen_seq = consumer.get("delivered", {}).get("stream_seq", 0)
        # Unpinning shuts out the open pull of a frozen owner. Resetting brings back all that is unacked.
        await api.request(
            connection, f"CONSUMER.UNPIN.{subjects.HISTORY}.{name}", {"group": resources.PIN_GROUP}
        )
        await api.request(connection, f"CONSUMER.RESET.{subjects.HISTORY}.{name}")
        self.takeover_seq = await api.last_seq(connection, subjects.HISTORY)
        self._acked_seq = consumer.get("ack_floor", {}).get("stream_seq", 0)
        self._puller = Puller(
            connection,
            subjects.HISTORY,
            name,
            self._receive,
            self._capacity,
            on_status=self._on_status,
            on_silence=lambda: self._request_resync("its consumer does not answer"),
            group=resources.PIN_GROUP,
        )

    def refill(self) -> None:
        if self._puller is not None:
            self._puller.refill()

    def stop(self) -> None:
        if self._puller is not None:
            self._puller.stop()
            self._puller = None

    @property
    def position(self) -> int | None:
        """The events up to this sequence were passed on, or acked before the takeover. None if stopped."""
        return None if self._puller is None else max(self._last_seq, self._acked_seq)

    @property
    def is_acked(self) -> bool:
        return self._last_seq == self._marked_seq and not self._ack_points

    @property
    def has_unconfirmed_ack(self) -> bool:
        return bool(self._unconfirmed_ack)

    def mark_ack_point(self) -> None:
        """Remember the latest event as a place to ack. An ack covers all events before it."""
        if self._last_seq > self._marked_seq:
            self._marked_seq = self._last_seq
            self._ack_points.append((self._last_seq, self._last_reply))

    async def ack_log_before(self, seq: float, *, confirm: bool) -> None:
        reply = ""
        while self._ack_points and self._ack_points[0][0] < seq:
            reply = self._ack_points.popleft()[1]
        if reply and confirm:
            await self._connection.request(reply, ACK)
        elif reply:
            self._connection.publish(reply, ACK)
            self._unconfirmed_ack = reply

    async def confirm_ack(self) -> None:
        """For an idle shard, where no later ack makes up for a lost one. Readers wait on the ack floor."""
        if self._unconfirmed_ack:
            with contextlib.suppress(Unavailable):
                await self._connection.request(self._unconfirmed_ack, ACK, timeout=_CONFIRM_TIMEOUT_SECONDS)
                self._unconfirmed_ack = ""

    def _receive(self, message: Message) -> None:
        tokens = message.reply.split(".")
        first = 5 if len(tokens) == 9 else 7  # see `delivery_of`, which this is a faster form of
        seq = int(tokens[first])
        if int(tokens[first + 1]) != self.delivered + 1 or seq <= self._last_seq:
            self._request_resync("events were lost or repeated on their way")
            return
        self.delivered += 1
        self._last_seq, self._last_reply = seq, message.reply
        self._on_event(message, seq, int(tokens[first + 2]))

    def _on_status(self, message: Message) -> None:
        if message.status != _HEARTBEAT_STATUS:
            self._request_resync(f"its consumer answered {message.status} {message.status_text}")
        elif self._are_events_lost(int(message.header("Nats-Last-Consumer") or self.delivered)):
            self._request_resync("its events went elsewhere")

    def _are_events_lost(self, sent: int) -> bool:
        if sent <= self.delivered:
            return sent < self.delivered
        now = asyncio.get_running_loop().time()
        if self._missing_since[0] != self.delivered:
            self._missing_since = self.delivered, now
        return now - self._missing_since[1] >= self._patience

    def _request_resync(self, cause: str) -> None:
        self.stop()
        self._on_resync_needed(ResyncNeeded(cause))
