"""Stores an agent's events in order, numbered without a gap or a repeat whichever processes write them.

An event is stored on the condition that its thread still ends where we believe. If it does not, we read
the end and try again. So what is remembered of a thread is only a cache, and may be dropped at any time.
"""

import asyncio
import logging
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from functools import partial

from msgspec import Raw, Struct

from dagnats.channel import layout
from dagnats.channel.events import ENDINGS, ERROR, read_event
from dagnats.errors import Conflict, DagNatsError, InvalidInput
from dagnats.jetstream import api
from dagnats.jetstream.message import Stored, expect_header
from dagnats.jetstream.publisher import Publisher
from dagnats.jetstream.work_queue import Taken
from dagnats.protocol import wire
from dagnats.protocol.codec import encode_value
from dagnats.protocol.times import format_time
from dagnats.runtime.retry import Backoff, retry_while_unavailable
from dagnats.store.lazy_connection import store_timeout

log = logging.getLogger("dagnats.channel")

_CACHED_THREADS_MAX = 4096
_MAX_OVERDUE_BYTES = 64 << 20
_ENTRY_OVERHEAD_BYTES = 1024
_SWEEP_SECONDS = 0.5
_MAX_CONFLICTS = 1000
_SEQUENCE_PADDING = expect_header(2**64) + " " * 20


class _Event(Struct, gc=False):
    thread_id: str
    event_type: str
    message: str
    data: Raw
    seq: int
    timestamp: str


class _Entry(Struct, gc=False):
    event: _Event
    on_stored: Callable[[], None]
    data: bytes  # the event as last encoded
    conflicts: int = 0
    replaced: bool = False


class _Thread(Struct):
    """One that has events to store."""

    id: str
    last_stream_seq: int
    next_seq: int
    entries: deque[_Entry]  # the first is on its way
    subject: str
    then: tuple[Callable[[], None], ...] = ()


class Outbox:
    def __init__(self, publisher: Publisher, agent_name: str) -> None:
        self._publisher = publisher
        self._subject_stem = layout.channel_out_subject(agent_name, "-")[:-1]
        self._dead_letters = layout.dead_letter_subject(agent_name)
        self._loop = asyncio.get_running_loop()
        self._busy: dict[str, _Thread] = {}
        self._idle: OrderedDict[str, tuple[int, int]] = OrderedDict()  # where threads end; oldest first
        self._awaited: dict[asyncio.Future[None], tuple[float, str, int]] = {}  # deadline, thread and size
        self._overdue: dict[asyncio.Future[None], int] = {}  # sizes of events that no caller waits for
        self._overdue_bytes = 0
        self._sweep: asyncio.TimerHandle | None = None
        self._backoff = Backoff(log)
        self._repairs: set[asyncio.Task[None]] = set()

    async def emit(self, thread_id: str, event_type: str, message: str, data: object) -> None:
        """Wait until the event is stored. If NATS is slow or away, log that and leave it waiting here."""
        if self._overdue_bytes > _MAX_OVERDUE_BYTES and event_type not in ENDINGS:
            log.error("dropped an event of thread %s: too many are waiting for NATS", thread_id)
            return
        ended: asyncio.Future[None] = self._loop.create_future()
        size = self.add(thread_id, event_type, message, data, partial(self._release, ended))
        self._awaited[ended] = (self._loop.time() + store_timeout(self._publisher), thread_id, size)
        if self._sweep is None:
            self._sweep = self._loop.call_later(_SWEEP_SECONDS, self._release_overdue)
        await ended

    def add(
        self, thread_id: str, event_type: str, message: str, data: object, on_stored: Callable[[], None]
    ) -> int:
        """For a checked `thread_id`. Returns the event's size, or raises InvalidInput and sends nothing."""
        if not (isinstance(event_type, str) and event_type and isinstance(message, str)):
            raise InvalidInput("an event needs an event_type, and both that and its message must be text")
        payload = wire.NULL if data is None else encode_value(data)
        if data is not None and not payload.startswith(b"{"):
            raise InvalidInput(f"an event's data must be an object or None, not {type(data).__name__}")
        timestamp = format_time(time.time_ns())[:-4] + "Z"  # to the microsecond
        event = _Event(thread_id, event_type, message, Raw(payload), 0, timestamp)
        try:
            entry = _Entry(event, on_stored, wire.encode(event))
        except (TypeError, UnicodeError) as error:
            raise InvalidInput(f"an event's text cannot be sent: {error}") from None
        self._publisher.connection.require_fit(entry.data, _SEQUENCE_PADDING)
        if thread := self._busy.get(thread_id):
            thread.entries.append(entry)
        else:
            last_stream_seq, next_seq = self._idle.pop(thread_id, (0, 0))
            subject = self._subject_stem + layout.thread_suffix(thread_id)
            thread = self._busy[thread_id] = _Thread(
                thread_id, last_stream_seq, next_seq, deque((entry,)), subject
            )
            self._send(thread, entry)
        return len(entry.data)

    def dead_letter(self, taken: Taken) -> None:
        """Move a message out of its queue. If the copy is refused it stays there, unacked."""

        def on_answer(answer: int | DagNatsError) -> None:
            if isinstance(answer, int):
                taken.ack()
            else:
                log.error("message %d cannot be moved to %s: %s", taken.seq, self._dead_letters, answer)
                taken.let_go()

        taken.settled = True
        try:
            self._publisher.send(self._dead_letters, taken.message.data, "", on_answer)
        except InvalidInput as error:
            on_answer(error)

    def when_stored(self, thread_id: str, action: Callable[[], None]) -> None:
        """Call `action` as soon as the thread has no event waiting, which is usually now."""
        if thread := self._busy.get(thread_id):
            thread.then += (action,)
        else:
            action()

    async def close(self, timeout: float) -> None:
        try:
            async with asyncio.timeout(timeout):
                while self._busy:
                    stored = asyncio.Event()
                    self.when_stored(next(iter(self._busy)), stored.set)
                    await stored.wait()
        except TimeoutError:
            log.error("closed with events of %d threads not stored", len(self._busy))
        finally:
            for repair in self._repairs:
                repair.cancel()

    def _release(self, ended: asyncio.Future[None]) -> None:
        if self._awaited.pop(ended, None) is None:
            self._overdue_bytes -= self._overdue.pop(ended)
        if not ended.done():
            ended.set_result(None)

    def _release_overdue(self) -> None:
        """One timer for all, which costs far less than one for each event."""
        now = self._loop.time()
        for ended in [ended for ended, (deadline, _, _) in self._awaited.items() if deadline <= now]:
            _, thread_id, size = self._awaited.pop(ended)
            self._overdue[ended] = size + _ENTRY_OVERHEAD_BYTES
            self._overdue_bytes += size + _ENTRY_OVERHEAD_BYTES
            log.warning("an event of thread %s is not stored yet, and waits for NATS", thread_id)
            if not ended.done():
                ended.set_result(None)
        self._sweep = self._loop.call_later(_SWEEP_SECONDS, self._release_overdue) if self._awaited else None

    def _send(self, thread: _Thread, entry: _Entry) -> None:
        if entry.event.seq != thread.next_seq:
            entry.event.seq = thread.next_seq
            entry.data = wire.encode(entry.event)
        # Against a writer that never pauses, a repeated number is better than an event that never arrives.
        condition = expect_header(thread.last_stream_seq) if entry.conflicts < _MAX_CONFLICTS else ""
        try:
            self._publisher.send(
                thread.subject, entry.data, condition, partial(self._on_answer, thread, entry)
            )
        except DagNatsError as error:  # the server came back with a lower limit
            self._loop.call_soon(self._on_answer, thread, entry, error)

    def _on_answer(self, thread: _Thread, entry: _Entry, answer: int | DagNatsError) -> None:
        if isinstance(answer, int):
            thread.last_stream_seq, thread.next_seq = answer, entry.event.seq + 1
        elif isinstance(answer, Conflict):
            repair = self._loop.create_task(self._catch_up(thread, entry), name="catch up with a thread")
            self._repairs.add(repair)
            repair.add_done_callback(self._repairs.discard)
            return
        else:
            log.error("dropped an event of thread %s: %s", thread.id, answer)
            if entry.event.event_type in ENDINGS and not entry.replaced:  # its readers wait for an ending
                event = entry.event
                event.message = f"the {event.event_type} event cannot be stored: {answer}"
                event.event_type, event.data = ERROR, Raw(wire.NULL)
                entry.data, entry.replaced = wire.encode(event), True
                self._send(thread, entry)
                return
        self._advance(thread)

    def _advance(self, thread: _Thread) -> None:
        entry = thread.entries.popleft()
        if thread.entries:
            self._send(thread, thread.entries[0])
            entry.on_stored()
            return
        del self._busy[thread.id]
        self._idle[thread.id] = (thread.last_stream_seq, thread.next_seq)
        if len(self._idle) > _CACHED_THREADS_MAX:
            self._idle.popitem(last=False)
        entry.on_stored()
        for action in thread.then:
            action()

    async def _catch_up(self, thread: _Thread, entry: _Entry) -> None:
        following, last = await asyncio.gather(
            self._read(seq=thread.last_stream_seq + 1, next_by_subj=thread.subject),
            self._read(last_by_subj=thread.subject),
        )
        thread.last_stream_seq = last.seq if last else 0
        if last and (event := read_event(last)):
            thread.next_seq = max(thread.next_seq, event.seq + 1)
        if following and following.message.data == entry.data:  # ours, sent again after a lost answer
            self._advance(thread)
        else:
            entry.conflicts += 1
            self._send(thread, entry)

    async def _read(self, **query: object) -> Stored | None:
        return await retry_while_unavailable(
            lambda: api.get_message(self._publisher.connection, layout.OUT, **query),
            "cannot read the end of a thread",
            self._backoff,
        )
