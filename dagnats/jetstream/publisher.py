"""Pipelined JetStream publishing: every reply is checked, and what is not stored is sent again."""

import asyncio
import itertools
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Iterable

from msgspec import Struct

from dagnats.errors import Conflict, DagNatsError, TooLarge, Unavailable
from dagnats.jetstream.api import ApiError, is_permanent
from dagnats.jetstream.batches import (
    BATCH_BYTES,
    BATCH_HEADER_ROOM,
    BATCH_MESSAGES,
    Ack,
    Refusal,
    RefusedBatches,
    publish_batch,
    read_ack,
)
from dagnats.jetstream.connection import REQUEST_TIMEOUT, Connection, Refused
from dagnats.jetstream.group_commit import GroupCommit, PendingPublish
from dagnats.jetstream.message import Message, expect_header
from dagnats.runtime.retry import RETRY_SECONDS, Backoff

log = logging.getLogger(__name__)

ACK_TIMEOUT = 2.0  # well inside the log's duplicate window, so that a repeat is recognised
WINDOW_MESSAGES = 4096
WINDOW_BYTES = 16 << 20
_LOOK_UPS_MAX = 32
_WRONG_LAST_SEQUENCE = 10071
_TOO_LARGE = (10054, 10097)
_IN_PROCESS = (10158, 10164)  # a cluster is still agreeing on a message with that id or subject
_REMEDIES = {
    10002: "free some storage, or raise the account's max_file",
    10023: "free some storage, or raise the server's max_file_store",
    10167: "raise the server's max_buffered_msgs and max_buffered_size",
}
_NEVER_MET = expect_header(2**62)

# Gets the stream sequence, or why it will never be stored.
OnStored = Callable[[int | DagNatsError], None]
# Gets the subject, data and headers of a message that will never be stored and has no `OnStored`.
OnRefused = Callable[[str, bytes, str, DagNatsError], None]
# Gives the sequences, by message id, of what was published to a subject and stored from a sequence on.
LookUp = Callable[[str, int], Awaitable[dict[str, int]]]


class WrongRevision(Conflict):
    """The Conflict of a pipelined message, when the server names the last sequence of its subject."""

    def __init__(self, message: str, revision: int) -> None:
        super().__init__(message)
        self.revision = revision


class _Entry(Struct, gc=False):
    number: int
    subject: str
    data: bytes
    headers: str
    on_stored: OnStored | None
    resend_at: float = 0.0
    batch: "list[_Entry] | None" = None  # on the last message of an atomic batch: all of it
    dropped: bool = False
    first_seq: int = 0  # see `send_once`
    is_awaited: bool = False
    must_be_new: bool = False
    was_refused: bool = False


class _Barrier(Struct, gc=False):
    last_number: int
    missing: int
    reached: asyncio.Future[None]


def _log_dropped(subject: str, data: bytes, headers: str, error: DagNatsError) -> None:
    log.error("a message was dropped: %s", error)


class Publisher:
    """Give each message an id or an expected sequence, so that sending it again is harmless.

    A message that is sent is tried for ever, even against a permanent refusal, unless it is too large or
    `may_give_up` says so of its subject.
    """

    def __init__(
        self,
        connection: Connection,
        group_commit: GroupCommit | None = None,
        *,
        on_refused: OnRefused = _log_dropped,
        may_give_up: Callable[[str], bool] = lambda subject: False,
        look_up: LookUp | None = None,
    ) -> None:
        self.connection = connection
        self._group_commit, self._on_refused = group_commit, on_refused
        self._may_give_up, self._look_up = may_give_up, look_up
        self.backlog = 0  # messages not stored yet; producers stop taking work while it is high
        self.last_refusal = ""
        self._loop = asyncio.get_running_loop()
        self._refusals, self._silences = Backoff(log), Backoff(log)
        self._refused_batches = RefusedBatches()
        self._unconfirmed: dict[str, list[_Entry]] = {}  # by subject
        self._look_up_task: asyncio.Task[None] | None = None
        self._number = 0
        self._in_flight: dict[str, _Entry] = {}  # by reply subject
        self._bytes_in_flight = 0
        self._messages_in_flight = 0
        self._waiting: deque[_Entry] = deque()
        self._waiting_atomic: deque[list[_Entry]] = deque()
        self._barriers: list[_Barrier] = []
        self._sweep: asyncio.TimerHandle | None = None
        self._tokens = itertools.count()
        self._inbox = connection.new_inbox()
        self._subscription = connection.subscribe(f"{self._inbox}.*", self._on_reply)
        self._stop_listening = connection.on_reconnect(lambda: self._resend(float("inf")))
        self._denials: dict[str, Refused] = {}  # by subject, since the last sweep
        self._stop_hearing_denials = connection.on_denied(self._on_denied)

    def close(self) -> None:
        """Give up on all that is not stored yet."""
        self._subscription.cancel()
        self._stop_listening()
        self._stop_hearing_denials()
        if self._sweep:
            self._sweep.cancel()
        if self._look_up_task:
            self._look_up_task.cancel()
        for collection in (self._unconfirmed, self._in_flight, self._waiting, self._waiting_atomic):
            collection.clear()
        for barrier in self._barriers:
            if not barrier.reached.done():
                barrier.reached.set_exception(Unavailable("closed before all messages were stored"))

    @property
    def congested(self) -> bool:
        return bool(self._waiting)

    def send(self, subject: str, data: bytes, headers: str = "", on_stored: OnStored | None = None) -> None:
        """Store a message, however long that takes. Raises TooLarge at once."""
        self._submit(subject, data, headers, on_stored)

    def send_once(self, subject: str, data: bytes, id_header: str, first_seq: int) -> None:
        """As `send`, without relying on the duplicate window. The stream has not reached `first_seq` yet.

        A stalled server can hold a second copy back past the window. So when no answer comes, a probe
        that cannot be stored follows the message. Once that is refused, the message is either in the
        stream or lost, and `look_up` tells which.
        """
        self._submit(subject, data, id_header, None).first_seq = first_seq

    async def store(
        self,
        subject: str,
        data: bytes,
        headers: str = "",
        *,
        timeout: float = REQUEST_TIMEOUT,
        new: bool = False,
    ) -> int:
        """Store a message and return its sequence. Raises Conflict, TooLarge or Unavailable.

        After Unavailable the message may or may not have been stored. With `new` a duplicate is a Conflict.
        """
        outcome: asyncio.Future[int | DagNatsError] = self._loop.create_future()

        def finish(result: int | DagNatsError) -> None:
            if not outcome.done():
                outcome.set_result(result)

        def expire() -> None:
            away = "" if self.connection.connected else "not connected"
            finish(Unavailable(f"NATS did not store the message: {away or self.last_refusal or 'no answer'}"))

        entry = self._submit(subject, data, headers, finish)
        entry.is_awaited, entry.must_be_new = True, new
        expiry = self._loop.call_later(timeout, expire)
        try:
            result = await outcome
        finally:
            expiry.cancel()
            entry.dropped = True
        if isinstance(result, DagNatsError):
            raise result
        return result

    def send_atomic(self, messages: Iterable[tuple[str, bytes, str]]) -> None:
        """Store (subject, data, headers) of one stream in atomic batches, each whole or not at all.

        Small groups share a batch. A batch that the server refuses is sent again one message at a time.
        """
        if not self._waiting_atomic:
            self._loop.call_soon(self._fill_window)
        group: list[_Entry] = []
        size = 0
        for subject, data, headers in messages:
            if not self.connection.fits(data, headers + BATCH_HEADER_ROOM):
                try:
                    self.send(subject, data, headers)
                except TooLarge as error:
                    self._on_refused(subject, data, headers, error)
                continue
            if group and (len(group) == BATCH_MESSAGES or size + len(data) > BATCH_BYTES):
                self._waiting_atomic.append(group)
                group, size = [], 0
            self._number += 1
            self.backlog += 1
            size += len(data)
            group.append(_Entry(self._number, subject, data, headers, None))
        if group:
            self._waiting_atomic.append(group)

    async def flush(self) -> None:
        """Wait until all that was sent before this call is stored, or refused for good."""
        if self.backlog:
            barrier = _Barrier(self._number, self.backlog, self._loop.create_future())
            self._barriers.append(barrier)
            try:
                await barrier.reached
            finally:
                self._barriers.remove(barrier)

    def _submit(self, subject: str, data: bytes, headers: str, on_stored: OnStored | None) -> _Entry:
        number = self._number + 1
        entry = _Entry(number, subject, data, headers, on_stored)
        if (
            self._waiting
            or self._messages_in_flight >= WINDOW_MESSAGES
            or self._bytes_in_flight >= WINDOW_BYTES
        ):
            self.connection.require_fit(data, headers)
            self._waiting.append(entry)
        else:
            self._transmit(entry)
        self._number = number
        self.backlog += 1
        return entry

    def _has_capacity(self) -> bool:
        return self._messages_in_flight < WINDOW_MESSAGES and self._bytes_in_flight < WINDOW_BYTES

    def _transmit(self, entry: _Entry) -> None:
        reply = f"{self._inbox}.{next(self._tokens)}"
        if self._group_commit is None or not self._enqueue_for_group_commit(self._group_commit, entry, reply):
            self.connection.publish(entry.subject, entry.data, reply, entry.headers)
        self._await_answer(entry, reply)

    def _enqueue_for_group_commit(self, group_commit: GroupCommit, entry: _Entry, reply: str) -> bool:
        self.connection.require_fit(entry.data, entry.headers)
        is_wanted = self._in_flight.__contains__
        return group_commit.enqueue(
            PendingPublish(entry.subject, entry.data, entry.headers, reply, is_wanted, self._on_ack)
        )

    def _await_answer(self, entry: _Entry, reply: str) -> None:
        self._in_flight[reply] = entry
        self._messages_in_flight += 1
        self._bytes_in_flight += len(entry.data)
        entry.resend_at = self._loop.time() + ACK_TIMEOUT
        if self._sweep is None:
            self._sweep = self._loop.call_later(RETRY_SECONDS, self._on_sweep)

    def _transmit_batch(self) -> None:
        batch = self._waiting_atomic.popleft()
        size = sum(len(entry.data) for entry in batch)
        while self._waiting_atomic and len(batch) + len(self._waiting_atomic[0]) <= BATCH_MESSAGES:
            size += sum(len(entry.data) for entry in self._waiting_atomic[0])
            if size > BATCH_BYTES:
                break
            batch += self._waiting_atomic.popleft()
        reply = f"{self._inbox}.{next(self._tokens)}"
        try:
            publish_batch(self.connection, batch, reply)
        except TooLarge:  # the server came back with a lower limit
            self._waiting.extend(batch)
            self._loop.call_soon(self._fill_window)
            return
        last = batch.pop()
        last.batch = batch
        self._messages_in_flight += len(batch)
        self._bytes_in_flight += sum(len(entry.data) for entry in batch)
        self._await_answer(last, reply)

    def _fill_window(self) -> None:
        while self._waiting and self._has_capacity():
            entry = self._waiting.popleft()
            if entry.dropped:
                self._finish(entry, 0)
                continue
            try:
                self._transmit(entry)
            except TooLarge as error:  # the server came back with a lower limit
                self._finish(entry, error)
        # Half the window stays free, so that a large fan-out does not hold up single messages.
        while (
            self._waiting_atomic and self._messages_in_flight < WINDOW_MESSAGES // 2 and self._has_capacity()
        ):
            self._transmit_batch()

    def _pop_in_flight(self, reply: str) -> list[_Entry]:
        """Take a message, or the whole batch that it ends, out of flight."""
        last = self._in_flight.pop(reply)
        entries = [*last.batch, last] if last.batch else [last]
        last.batch = None
        self._messages_in_flight -= len(entries)
        for entry in entries:
            self._bytes_in_flight -= len(entry.data)
        return entries

    def _on_reply(self, message: Message) -> None:
        self._on_ack(message.subject, read_ack(message))

    def _on_ack(self, reply: str, ack: Ack) -> None:
        entry = self._in_flight.get(reply)
        if entry is None:
            return
        if ack.error is None and entry.batch is None:  # as `_pop_in_flight`, for the case that counts
            self.last_refusal = ""
            del self._in_flight[reply]
            self._messages_in_flight -= 1
            self._bytes_in_flight -= len(entry.data)
            if ack.duplicate and entry.must_be_new:
                self._finish(entry, Conflict(f"{entry.subject} had a message with that id"))
            else:
                self._finish(entry, ack.seq)
        elif ack.error is None:
            self.last_refusal = ""
            for stored in self._pop_in_flight(reply):
                self._finish(stored, ack.seq)
        elif entry.batch is not None:
            self._refused_batches.note(ack.error)
            self._waiting.extend(self._pop_in_flight(reply))
        else:
            self._on_refusal(reply, entry, ack.error)
        if self._waiting or self._waiting_atomic:
            self._fill_window()

    def _on_refusal(self, reply: str, entry: _Entry, refusal: Refusal) -> None:
        code, subject = refusal.err_code, entry.subject
        error: DagNatsError = ApiError(code, f"NATS refused {subject}: {refusal.description}")
        permanent = is_permanent(error)
        cause = f"{refusal.description} ({_REMEDIES[code]})" if code in _REMEDIES else refusal.description
        if code == _WRONG_LAST_SEQUENCE and entry.first_seq and self._look_up:
            self._unconfirmed.setdefault(subject, []).extend(self._pop_in_flight(reply))
            self._look_up_task = self._look_up_task or self._loop.create_task(
                self._look_up_unconfirmed(self._look_up), name="look up unconfirmed publishes"
            )
            return
        if code == _WRONG_LAST_SEQUENCE:
            changed, last = f"{subject} was changed by someone else", refusal.description.rpartition(" ")[2]
            is_named = last.isdecimal() and not entry.is_awaited
            error = WrongRevision(changed, int(last)) if is_named else Conflict(changed)
        elif code in _TOO_LARGE:
            error = TooLarge(f"{subject}: {refusal.description}")
        # Never at the first refusal, so that a caller who tries again at once does not spin.
        elif not (permanent and entry.was_refused and (entry.is_awaited or self._may_give_up(subject))):
            if code not in _IN_PROCESS:
                self._refusals.failed(f"NATS refused {subject}", cause, permanent=permanent)
            self.last_refusal, entry.was_refused = cause, True
            entry.resend_at = self._loop.time() + RETRY_SECONDS
            return
        self._pop_in_flight(reply)
        self._finish(entry, error)

    async def _look_up_unconfirmed(self, look_up: LookUp) -> None:
        while self._unconfirmed:
            await asyncio.gather(
                *(self._look_up_subject(each, look_up) for each in list(self._unconfirmed)[:_LOOK_UPS_MAX])
            )
        self._look_up_task = None

    async def _look_up_subject(self, subject: str, look_up: LookUp) -> None:
        entries = self._unconfirmed.pop(subject)
        try:
            stored = await look_up(subject, min(entry.first_seq for entry in entries))
        except Unavailable as error:
            self._silences.failed(f"cannot tell what is stored on {subject}", error)
            self._unconfirmed.setdefault(subject, []).extend(entries)
            await asyncio.sleep(RETRY_SECONDS)
            return
        for entry in entries:
            if seq := stored.get(entry.headers.partition(":")[2].strip()):
                self._finish(entry, seq)
            else:
                self._waiting.append(entry)
        self._fill_window()

    def _finish(self, entry: _Entry, result: int | DagNatsError) -> None:
        self.backlog -= 1
        for barrier in self._barriers:
            if entry.number <= barrier.last_number:
                barrier.missing -= 1
                if not barrier.missing and not barrier.reached.done():
                    barrier.reached.set_result(None)
        on_stored, entry.on_stored = entry.on_stored, None
        if on_stored is not None:
            on_stored(result)
        elif isinstance(result, TooLarge | ApiError):
            self._on_refused(entry.subject, entry.data, entry.headers, result)

    def _on_denied(self, subject: str, error: Refused) -> None:
        if self._in_flight:
            self._denials[subject] = error

    def _apply_denials(self) -> None:
        """Whoever awaits a message learns the cause. The others are sent again until it is allowed."""
        denials, self._denials = self._denials, {}
        for reply, entry in list(self._in_flight.items()):
            if (error := denials.get(entry.subject)) and reply in self._in_flight:
                self.last_refusal, entry.was_refused = str(error), True
                if entry.is_awaited:
                    self._pop_in_flight(reply)
                    self._finish(entry, error)
                else:
                    self._refusals.failed(f"cannot store {entry.subject}", error, permanent=True)

    def _on_sweep(self) -> None:
        self._sweep = None
        if self._denials:
            self._apply_denials()
        if self.connection.connected:
            self._resend(self._loop.time())
        if self._in_flight and self._sweep is None:
            self._sweep = self._loop.call_later(RETRY_SECONDS, self._on_sweep)

    def _resend(self, due: float) -> None:
        for reply, entry in list(self._in_flight.items()):
            if entry.resend_at > due:
                continue
            if (
                entry.batch is not None
                or entry.dropped
                or not self.connection.fits(entry.data, entry.headers)
            ):
                self._waiting.extend(self._pop_in_flight(reply))
            else:  # under the same reply subject, so that a slow answer to the first try still counts
                entry.resend_at = self._loop.time() + ACK_TIMEOUT
                if not entry.was_refused:
                    self._silences.failed(f"cannot store {entry.subject}", "NATS does not answer")
                if entry.first_seq:
                    self.connection.publish(entry.subject, b"", reply, entry.headers + _NEVER_MET)
                else:
                    self.connection.publish(entry.subject, entry.data, reply, entry.headers)
        self._fill_window()
