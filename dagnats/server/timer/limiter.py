"""Follows the tickets, and tells each run when it may pass. `limits` decides.

Whatever a successor needs is stored before the run is told, in rounds that share their round trips. A
ticket that has to wait is marked as waiting, and later as granted. One that passes at once is not written
at all: a cursor says that the unmarked tickets up to its revision are granted.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice, starmap
from typing import TypeVar

import msgspec
from msgspec import Raw

from dagnats.definition.model import Definition
from dagnats.errors import Conflict, DagNatsError, Unavailable
from dagnats.jetstream.follower import Follower
from dagnats.jetstream.kv import Bucket, Entry
from dagnats.jetstream.message import expect_header, id_header
from dagnats.protocol import events, gates, names, subjects, wire
from dagnats.protocol.times import SECOND, format_time
from dagnats.server.timer import unreadable_entries
from dagnats.server.timer.limit_allocator import Decisions, LimitAllocator, Request, refilled_at_ns
from dagnats.server.timer.service import until_released, wait_for_event
from dagnats.store.definitions import Definitions
from dagnats.store.quorum import require_quorum
from dagnats.store.runs import Runs
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_CURSOR_KEY = "gatekeeper"
_CURSOR = msgspec.json.Decoder(dict[str, int])  # a revision for each bucket of tickets
_DEFINITION = msgspec.json.Decoder(Definition)
_MAX_TTL_SECONDS = 10**9
_SLEEP_NS_MAX = 60 * SECOND
_DISCONNECTED_SECONDS_MAX = 20.0  # well inside the life of a ticket's delete marker
_HOLDER_CHECKS_AT_ONCE = 64


async def enforce_limits(store: Store, release: asyncio.Event) -> None:
    limiter = _Limiter(store)
    await until_released(release, limiter.run(), limiter.check_lock_holders())


def _read(decoder: msgspec.json.Decoder[_T], entry: Entry | None) -> _T | None:
    if entry is None or entry.deleted:
        return None
    try:
        return wire.decode(decoder, entry.value)
    except ValueError as error:
        log.warning("%s is unreadable: %s", entry.message.subject, error)
        return None


def _is_valid(ticket: gates.Ticket, bucket: str, key: str) -> bool:
    rate, lock = ticket.rate, ticket.lock
    return (
        key == gates.ticket_key(ticket.run_id, ticket.step_id, ticket.number)
        and bucket == gates.ticket_bucket(ticket.step_id)
        and names.is_token(ticket.run_id)
        and ticket.state in ("", gates.WAITING, gates.GRANTED)
        and (not ticket.gate or ticket.limit > 0)
        and (not rate or (names.is_step_id(rate.key) and min(rate.limit, rate.period_ns, rate.units) > 0))
        and (not lock or names.is_step_id(lock.key))
    )


class _Limiter:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._tickets = {name: store.bucket(name) for name in (gates.RUN_TICKETS, gates.TASK_TICKETS)}
        self._locks, self._rates = store.bucket(gates.LOCKS), store.bucket(gates.RATES)
        self._cursors = store.bucket("cursors")
        self._allocator = LimitAllocator()
        self._requests: dict[str, Request] = {}
        self._unreadable: dict[tuple[str, str], tuple[Entry, str]] = {}  # tickets, by bucket and key
        self._seen = dict.fromkeys(self._tickets, 0)
        self._changed = asyncio.Event()
        self._runs = Runs(store, Definitions(store))
        self._lock_conflicts: dict[str, dict[Request, None]] = {}  # by the run that has their lock
        self._has_lock_conflicts = asyncio.Event()
        self._reconnected = False
        self._followers: list[Follower] = []
        # Until all is read, nothing is decided.
        self._loading = True
        self._stored_locks: dict[str, gates.LockHolder | None] = {}

    async def run(self) -> None:
        stop_listening = self._store.connection.on_reconnect(self._on_reconnect)
        try:
            await self._load()
            while not self._reconnected:
                self._changed.clear()
                await self._restore_tickets()
                await self._store_and_notify(self._allocator.decide(self._store.clock.now_ns()))
                await self._wait_for_work()
            raise Unavailable("NATS was away for a time in which the marker of a release may have expired")
        finally:
            stop_listening()
            for follower in self._followers:
                follower.stop()

    async def check_lock_holders(self) -> None:
        """A run can be read as finished before its ticket is released, and must then skip no other."""
        while True:
            await self._has_lock_conflicts.wait()
            conflicts = {
                key: self._lock_conflicts.pop(key)
                for key in list(islice(self._lock_conflicts, _HOLDER_CHECKS_AT_ONCE))
            }
            if not self._lock_conflicts:
                self._has_lock_conflicts.clear()
            await require_quorum(self._store, subjects.HISTORY)  # a minority may miss an end, or a resume
            await asyncio.gather(*starmap(self._check_lock_holder, conflicts.items()))

    async def _check_lock_holder(self, run_id: str, requests: Iterable[Request]) -> None:
        run = await self._runs.load_unless_damaged(run_id)
        for request in requests:
            if (
                self._requests.get(request.key) is request
                and request.denied_by == run_id
                and not request.denied
            ):
                self._allocator.resolve_lock_conflict(
                    request, holder_has_ended=run is not None and run.finished
                )
        self._changed.set()

    def _on_reconnect(self) -> None:
        self._reconnected = True
        self._changed.set()

    def _on_resumed(self, disconnected_seconds: float) -> None:
        """In a cluster the connection may hold while the server that we read from is away."""
        if disconnected_seconds > _DISCONNECTED_SECONDS_MAX:
            self._on_reconnect()

    async def _wait_for_work(self) -> None:
        wake_ns, now_ns = self._allocator.wake_ns, self._store.clock.now_ns()
        delay = None if wake_ns is None else min(wake_ns - now_ns, _SLEEP_NS_MAX) / SECOND
        await wait_for_event(self._changed, delay)

    async def _load(self) -> None:
        cursor = _read(_CURSOR, await self._cursors.get(_CURSOR_KEY))
        (await self._follow(self._rates, self._on_stored_rate)).stop()
        await self._follow(self._store.bucket("workflow_defs"), self._on_definition)
        await self._follow(self._locks, self._on_lock)
        for name, tickets in self._tickets.items():
            await self._follow(tickets, partial(self._on_ticket, name))
        await self._restore_tickets()
        if cursor is None:
            await self._mark_by_logs()
        self._loading = False
        requests = sorted(self._requests.values(), key=lambda request: request.ticket.number)
        newest_holders: dict[str, Request] = {}
        for request in requests:
            state = request.ticket.state
            covered = request.revision <= (cursor or {}).get(gates.ticket_bucket(request.ticket.step_id), 0)
            request.granted = state == gates.GRANTED or (not state and covered)
            if request.granted and request.ticket.lock:
                newest_holders[request.ticket.lock.key] = request
        for key, holder in self._stored_locks.items():
            if holder is None:  # it is unreadable
                self._allocator.restore_lock(key, newest_holders.get(key), store=True)
            else:
                self._allocator.restore_lock(key, None if holder.released else self._request_of(holder))
        self._stored_locks.clear()
        for request in requests:
            self._allocator.acquire(request)

    async def _mark_by_logs(self) -> None:
        """In place of the cursor, the runs say which unmarked tickets were granted."""
        for request in list(self._requests.values()):
            ticket = request.ticket
            if not ticket.state and unreadable_entries.knows_of_grant(
                await self._runs.load_unless_damaged(ticket.run_id), ticket
            ):
                self._mark(request, gates.GRANTED)
        await self._store.publisher.flush()

    async def _restore_tickets(self) -> None:
        """Nothing is decided meanwhile, since such a ticket may hold a slot."""
        while self._unreadable:
            (bucket, key), (entry, cause) = next(iter(self._unreadable.items()))
            ticket = await unreadable_entries.ticket_in_log(self._store, key)
            if ticket and not _is_valid(ticket, bucket, key):
                ticket = None
            if ticket and (known := self._requests.get(key)) and known.granted:
                ticket.state = gates.GRANTED
            revision = 0
            with contextlib.suppress(Conflict):  # the newer entry is on its way to us
                run_id = key.partition(".")[0]
                revision = await unreadable_entries.replace_entry(
                    self._store, "ticket", self._tickets[bucket], entry, run_id, cause, ticket
                )
            if (current := self._unreadable.get((bucket, key))) and current[0] is entry:
                del self._unreadable[bucket, key]
                if revision:
                    self._note_ticket(key, ticket, revision)

    async def _follow(self, bucket: Bucket, on_entry: Callable[[Entry], None]) -> Follower:
        """Return once all present entries are read."""
        follower = bucket.watch(on_entry)
        follower.on_resumed = self._on_resumed
        self._followers.append(follower)
        await follower.caught_up.wait()
        return follower

    def _on_stored_rate(self, entry: Entry) -> None:
        if (bucket := _read(gates.TOKEN_BUCKET, entry)) and min(bucket.limit, bucket.period_ns) > 0:
            self._allocator.restore_bucket(entry.key, bucket, entry.time_ns)

    def _on_definition(self, entry: Entry) -> None:
        self._allocator.register(entry.key, _read(_DEFINITION, entry), entry.time_ns)
        self._changed.set()

    def _request_of(self, holder: gates.LockHolder) -> Request | None:
        return self._requests.get(gates.ticket_key(holder.run_id, "", holder.number))

    def _on_lock(self, entry: Entry) -> None:
        holder = _read(gates.LOCK_HOLDER, entry)
        if self._loading and entry.deleted:
            self._stored_locks.pop(entry.key, None)
        elif self._loading:
            self._stored_locks[entry.key] = holder
        elif holder and holder.released and (request := self._request_of(holder)):
            self._allocator.unlock(request)
            self._changed.set()

    def _on_ticket(self, bucket: str, entry: Entry) -> None:
        self._seen[bucket] = entry.revision
        request = self._requests.get(entry.key)
        if request is not None and entry.revision <= request.revision:
            return  # our own mark
        self._unreadable.pop((bucket, entry.key), None)
        try:
            ticket = None if entry.deleted else wire.decode(gates.TICKET, entry.value)
            if ticket and not _is_valid(ticket, bucket, entry.key):
                raise ValueError("it does not belong under this key, or asks for the impossible")
        except ValueError as error:
            self._unreadable[bucket, entry.key] = entry, str(error)
            self._changed.set()
            return
        self._note_ticket(entry.key, ticket, entry.revision)

    def _note_ticket(self, key: str, ticket: gates.Ticket | None, revision: int) -> None:
        request = self._requests.get(key)
        change: Callable[[Request], None]
        if ticket is None:
            if request is None:
                return
            del self._requests[key]
            change = self._allocator.release
        elif request is None:
            request = Request(key, ticket, revision, granted=ticket.state == gates.GRANTED)
            self._requests[key] = request
            change = self._allocator.acquire
        else:
            request.ticket.state, request.revision = ticket.state, revision
            change = self._allocator.touch
        if not self._loading:
            change(request)
            self._changed.set()

    async def _store_and_notify(self, decisions: Decisions) -> None:
        """Each stage is stored before the next, so that a crash between any two passes no limit."""
        flush, seen = self._store.publisher.flush, dict(self._seen)
        granted = [request for request in decisions.requests if request.granted]
        passed = [request for request in granted if request.passed]
        waiting = [request for request in decisions.requests if not request.granted]
        if decisions.cancelled_runs:
            for run_id in decisions.cancelled_runs:
                self._append(wire.Event(events.WORKFLOW_CANCELLED, run_id), f"{run_id}.superseded")
            await flush()
        if decisions.locks or decisions.buckets:
            self._save_locks_and_rates(decisions)
            await flush()
        marks = [(request, gates.WAITING) for request in waiting if not request.ticket.state]
        marks += [(request, gates.GRANTED) for request in granted if request.ticket.state == gates.WAITING]
        if marks:
            for request, state in marks:
                self._mark(request, state)
            await flush()
        if any(not request.ticket.state for request in granted):
            self._cursors.send_put(_CURSOR_KEY, wire.encode(seen))
            await flush()
        # A mark that failed met a newer entry, whose arrival brings the request back or ends it.
        for request in passed:
            state, bucket = request.ticket.state, gates.ticket_bucket(request.ticket.step_id)
            if state == gates.GRANTED or (not state and request.revision <= seen[bucket]):
                self._send_verdict(request, events.SLOT_GRANTED)
        for request in waiting:
            if request.denied:
                self._send_verdict(request, events.SLOT_DENIED)
            elif request.lock_holder:
                self._lock_conflicts.setdefault(request.denied_by, {})[request] = None
                self._has_lock_conflicts.set()

    def _save_locks_and_rates(self, decisions: Decisions) -> None:
        for key, request in decisions.locks.items():
            if request and (lock := request.ticket.lock):
                holder = gates.LockHolder(request.ticket.run_id, request.ticket.number, lock.workflow)
                self._locks.send_put(key, wire.encode(holder))
            else:
                self._locks.send_delete(key)
        for key, bucket in decisions.buckets.items():
            # Once it is full again it says nothing, so keys from users' data do not pile up.
            seconds = (refilled_at_ns(bucket, bucket.limit) - bucket.last_refill_ns) // SECOND + 2
            self._rates.send_put(key, wire.encode(bucket), f"Nats-TTL: {min(seconds, _MAX_TTL_SECONDS)}s\r\n")

    def _mark(self, request: Request, state: str) -> None:
        def on_stored(revision: int | DagNatsError) -> None:
            if isinstance(revision, int) and revision > request.revision:
                request.ticket.state, request.revision = state, revision

        value = wire.encode(msgspec.structs.replace(request.ticket, state=state))
        bucket = self._tickets[gates.ticket_bucket(request.ticket.step_id)]
        bucket.send_put(request.key, value, expect_header(request.revision), on_stored)

    def _send_verdict(self, request: Request, event_type: str) -> None:
        ticket = request.ticket
        if self._requests.get(request.key) is request and request.answered != request.revision:
            request.answered = request.revision
            verdict = Raw(wire.encode(gates.Verdict(ticket.number, request.denied_by)))
            event = wire.Event(event_type, ticket.run_id, ticket.step_id, payload=verdict)
            self._append(event, f"{request.key}.{event_type}.{request.revision}")

    def _append(self, event: wire.Event, message_id: str) -> None:
        event.timestamp = format_time(self._store.clock.now_ns())
        self._store.publisher.send(subjects.history(event.run_id), wire.encode(event), id_header(message_id))
