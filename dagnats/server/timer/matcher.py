"""Matches external events with the steps and runs that wait for them.

A waiter arrives after the instant from which events count for it. It is first checked against the recent
events in memory, and if they do not reach back far enough, against the stream, in one read shared by all
such waiters. Only then does it see new events, so the earliest match wins.

A waiter's timeout is written here too, once every event up to its deadline has been seen. So the times at
which events were stored decide a wait, and not how late any process is.
"""

import asyncio
import contextlib
import logging
from collections import deque

from msgspec import Raw

from dagnats.errors import Conflict, DagNatsError, TooLarge
from dagnats.jetstream import api
from dagnats.jetstream.follower import WINDOW, Follower
from dagnats.jetstream.kv import Entry
from dagnats.jetstream.message import Message, Stored, id_header
from dagnats.protocol import events, names, subjects, timers, wire
from dagnats.protocol.repair import RepairResult
from dagnats.protocol.times import SECOND, format_time
from dagnats.runtime.retry import Backoff, repeat
from dagnats.server.timer import unreadable_entries
from dagnats.server.timer.service import until_released, wait_for_event
from dagnats.server.timer.waiters import Event, RecentEvents, WaiterIndex, Waiting
from dagnats.store import event_cursor
from dagnats.store.event_cursor import Cursor
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_EVENT_PREFIX = "event."
_CURSOR_INTERVAL_SECONDS = 1.0
_MAX_FILTERS = 16
_SLEEP_NS_MAX = 5 * SECOND  # the server's clock may be set meanwhile
_EXPIRY_INTERVAL_SECONDS = 0.005  # deadlines this close together share a request


async def match_events(store: Store, release: asyncio.Event) -> None:
    matcher = _Matcher(store, await event_cursor.read(store))
    await until_released(release, matcher.run())
    await matcher.save_cursor()


def _event_in(stored: Stored) -> Event:
    return Event(stored.message.subject.removeprefix(_EVENT_PREFIX), stored.time_ns, stored.message.data)


def _waiter_in(entry: Entry) -> Waiting:
    waiter = wire.decode(wire.WAITER, entry.value)
    if waiter.key != entry.key or not names.is_token(waiter.run_id):
        raise ValueError("it does not belong under this key")
    return Waiting.of(waiter, entry.revision)


class _Matcher:
    def __init__(self, store: Store, cursor: Cursor) -> None:
        self._store = store
        self._saved_cursor = cursor
        self._checked_revision = cursor.waiter_revision  # waiters up to here have met the earlier events
        self._event_seq, self._event_ns = cursor.event_seq, cursor.event_ns
        self._waiter_revision = cursor.waiter_revision
        self._recent = RecentEvents(cursor.event_ns + 1 if cursor.event_seq else 0)
        self._live = WaiterIndex()
        self._behind = WaiterIndex()  # for the next read of the stream
        self._backfilling = WaiterIndex()  # in the read that is under way
        self._backfill_wanted = asyncio.Event()
        self._deadline_moved = asyncio.Event()
        self._unreadable: asyncio.Queue[tuple[Entry, str]] = asyncio.Queue()
        # Those that the publisher has no capacity for yet. One without an event is a timeout.
        self._matches: deque[tuple[Waiting, Event | None]] = deque()
        self._followers: list[Follower] = []

    async def run(self) -> None:
        try:
            waiters = self._store.bucket(subjects.WAITERS).watch(self._on_waiter, capacity=self._capacity)
            self._followers.append(waiters)
            await waiters.caught_up.wait()
            self._followers.append(
                Follower(
                    self._store.connection,
                    subjects.EVENTS,
                    [],
                    self._on_event,
                    start_seq=self._event_seq + 1,
                    capacity=self._capacity,
                )
            )
            async with asyncio.TaskGroup() as jobs:
                jobs.create_task(self._keep_backfilling(), name="matcher backfilling")
                jobs.create_task(self._keep_expiring(), name="matcher expiring")
                jobs.create_task(self._keep_restoring(), name="matcher restoring")
                jobs.create_task(self._keep_saving_cursor(), name="matcher saving cursor")
                jobs.create_task(self._keep_rechecking(waiters), name="matcher rechecking")
        finally:
            for follower in self._followers:
                follower.stop()

    async def save_cursor(self) -> None:
        if self._matches:
            return
        unchecked = [*self._behind.by_key.values(), *self._backfilling.by_key.values()]
        revision = min((waiter.revision - 1 for waiter in unchecked), default=self._waiter_revision)
        cursor = Cursor(self._event_seq, self._event_ns, revision)
        if cursor != self._saved_cursor:
            await self._store.publisher.flush()
            await self._store.publisher.flush()  # and what was sent in place of a match that is too large
            await self._store.bucket("cursors").put(event_cursor.KEY, wire.encode(cursor))
            self._saved_cursor = cursor

    async def _keep_saving_cursor(self) -> None:
        interval = _CURSOR_INTERVAL_SECONDS
        await asyncio.sleep(interval)
        backoff = Backoff(log, interval)
        await repeat(self.save_cursor, "cannot save the matcher's cursor", backoff, interval_seconds=interval)

    async def _keep_expiring(self) -> None:
        await repeat(
            self._expire_next,
            "cannot time out waits",
            Backoff(log),
            interval_seconds=_EXPIRY_INTERVAL_SECONDS,
        )

    async def _expire_next(self) -> None:
        """Wait for the next deadline, and time out the waiters that are due by then."""
        while True:
            self._deadline_moved.clear()
            first = self._live.next_to_expire()
            left = first.until_ns - self._store.clock.now_ns() if first else _SLEEP_NS_MAX
            if first is not None and left < 0:
                break
            await wait_for_event(self._deadline_moved, min(left, _SLEEP_NS_MAX) / SECOND)
        self._report(self._live.take_expired(await self._seen_before_ns(first.until_ns)), None)

    async def _seen_before_ns(self, deadline_ns: int) -> int:
        """An instant that has passed, and before which no event was stored that we have yet to see."""
        now_ns = self._store.clock.now_ns()
        if self._event_ns <= deadline_ns and not self._matches:
            unseen = await api.get_message(
                self._store.connection, subjects.EVENTS, seq=self._event_seq + 1, next_by_subj="event.>"
            )
            return min(now_ns, unseen.time_ns) if unseen else now_ns
        return min(now_ns, self._event_ns)

    async def _keep_restoring(self) -> None:
        bucket = self._store.bucket(subjects.WAITERS)
        while True:
            entry, cause = await self._unreadable.get()
            waiter = None
            for run_id in entry.key.split(".")[1:-1]:  # event types and step ids may have dots
                waiter = waiter or (await unreadable_entries.waiters_in_log(self._store, run_id)).get(
                    entry.key
                )
            with contextlib.suppress(Conflict):
                run_id = waiter.run_id if waiter else ""
                await unreadable_entries.replace_entry(
                    self._store, "waiter", bucket, entry, run_id, cause, waiter
                )

    async def _keep_rechecking(self, waiters: Follower) -> None:
        """A power cut can keep the cursor and lose a match. A repair has every waiter start over."""
        requests: asyncio.Queue[Message] = asyncio.Queue(1)

        def on_request(request: Message) -> None:
            if request.reply and requests.empty():
                requests.put_nowait(request)

        subscription = self._store.connection.subscribe(subjects.RECHECK_WAITERS, on_request)
        try:
            while True:
                request = await requests.get()
                waiters.stop()
                self._followers.remove(waiters)
                self._checked_revision = self._waiter_revision = 0
                self._recent = RecentEvents(self._event_ns + 1 if self._event_seq else 0)
                # A successor must not take the old cursor either.
                await self._store.bucket("cursors").delete(event_cursor.KEY)
                self._saved_cursor = Cursor(0, 0, 0)
                waiters = self._store.bucket(subjects.WAITERS).watch(self._on_waiter, capacity=self._capacity)
                self._followers.append(waiters)
                self._store.connection.publish(request.reply, wire.encode(RepairResult()))
        finally:
            subscription.cancel()

    def _capacity(self) -> int:
        return 0 if self._matches else WINDOW

    def _on_event(self, stored: Stored) -> None:
        event = _event_in(stored)
        self._event_seq, self._event_ns = stored.seq, max(self._event_ns, stored.time_ns)
        self._recent.add(event)
        self._report(self._live.take_matches(event), event)

    def _on_waiter(self, entry: Entry) -> None:
        self._waiter_revision = max(self._waiter_revision, entry.revision)
        for index in (self._live, self._behind, self._backfilling):
            index.discard(entry.key)
        if entry.deleted:
            return
        try:
            waiter = _waiter_in(entry)
        except ValueError as error:
            self._unreadable.put_nowait((entry, str(error)))
            return
        if entry.revision <= self._checked_revision:
            self._listen(waiter)
        else:
            self._admit(waiter)

    def _listen(self, waiter: Waiting) -> None:
        self._live.add(waiter)
        if waiter.until_ns and self._live.next_to_expire() is waiter:
            self._deadline_moved.set()

    def _admit(self, waiter: Waiting) -> None:
        if waiter.since_ns < self._recent.complete_from_ns:
            self._behind.add(waiter)
            self._backfill_wanted.set()
        elif event := self._recent.earliest_match(waiter):
            self._report([waiter], event)
        else:
            self._listen(waiter)

    async def _keep_backfilling(self) -> None:
        while True:
            await self._backfill_wanted.wait()
            self._backfill_wanted.clear()
            self._backfilling, self._behind = self._behind, WaiterIndex()
            if self._backfilling.by_key:
                await self._backfill()

    async def _backfill(self) -> None:
        checked_ns = self._event_ns

        def check(stored: Stored) -> None:
            event = _event_in(stored)
            self._report(self._backfilling.take_matches(event), event)
            if stored.time_ns > checked_ns or not self._backfilling.by_key:
                reader.caught_up.set()

        waiters = self._backfilling.by_key.values()
        types = {waiter.event_type for waiter in waiters}
        narrow = len(types) <= _MAX_FILTERS and all(map(names.is_name, types))
        reader = Follower(
            self._store.connection,
            subjects.EVENTS,
            [_EVENT_PREFIX + event_type for event_type in types] if narrow else [],
            check,
            start_ns=max(0, min(waiter.since_ns for waiter in waiters)),
            capacity=self._capacity,
        )
        self._followers.append(reader)
        try:
            await reader.caught_up.wait()
        finally:
            reader.stop()
            self._followers.remove(reader)
        unmatched, self._backfilling = self._backfilling, WaiterIndex()
        for waiter in unmatched.by_key.values():
            waiter.since_ns = max(waiter.since_ns, checked_ns + 1)
            self._admit(waiter)

    def _report(self, waiters: list[Waiting], event: Event | None) -> None:
        if waiters:
            self._matches.extend((waiter, event) for waiter in waiters)
            self._send_matches()

    def _send_matches(self) -> None:
        while self._matches and not self._store.publisher.congested:
            self._send_match(*self._matches.popleft())

    def _on_stored(self, _: int | DagNatsError) -> None:
        if self._matches:
            self._send_matches()
            if not self._matches:
                for follower in self._followers:
                    follower.refill()

    def _send_match(self, waiter: Waiting, event: Event | None) -> None:
        run_id, step_id = waiter.run_and_step
        subject = subjects.history(run_id)
        send = self._store.publisher.send
        if event is None:
            timer = timers.wait_deadline(run_id, step_id, waiter.until_ns)
            send(
                subject,
                wire.encode(timers.fired(timer)),
                id_header(timers.message_id(timer)),
                self._on_stored,
            )
            return
        outcome = waiter.outcome(event, format_time(event.time_ns))
        headers = id_header(f"{run_id}.{step_id}.{outcome.type}.{waiter.revision}")

        def on_stored(result: int | DagNatsError) -> None:
            if not isinstance(result, TooLarge):
                return self._on_stored(result)
            outcome.payload = wire.ABSENT
            if outcome.type == events.WAIT_MATCHED:
                cause = f"the matching {event.type} event does not fit the run's log: {result}"
                outcome.type = events.STEP_FAILED
                outcome.payload = Raw(wire.encode(wire.Failure(cause, wire.NON_RETRIABLE)))
            return send(subject, wire.encode(outcome), headers, self._on_stored)

        try:
            send(subject, wire.encode(outcome), headers, on_stored)
        except TooLarge as error:
            on_stored(error)
