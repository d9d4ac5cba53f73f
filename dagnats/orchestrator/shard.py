"""One ownership of one shard, from takeover until release or the first doubt."""

import asyncio
import contextlib
import math
from collections import deque
from functools import partial

from dagnats.dag.advance import advance, begin, read_start
from dagnats.dag.state import Logged
from dagnats.errors import Conflict, Unavailable
from dagnats.orchestrator import checkpoints, recovery
from dagnats.orchestrator.audit import Audit
from dagnats.orchestrator.children import Children
from dagnats.orchestrator.deadlines import Deadlines
from dagnats.orchestrator.effects import Effects
from dagnats.orchestrator.errands import Errands
from dagnats.orchestrator.feed import Feed, LostTrack
from dagnats.orchestrator.live import LiveRun
from dagnats.orchestrator.outbox import Outbox
from dagnats.orchestrator.strays import Strays
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.repair import DOUBT, Doubt, Finding
from dagnats.store.definitions import Definitions
from dagnats.store.message import Message, expect_header
from dagnats.store.runs import Runs, read_event
from dagnats.store.status import ShardReport
from dagnats.store.store import Store
from dagnats.telemetry.observer import Observer

_PULL_MESSAGES = 256
_MAX_BACKLOG = 200_000  # room for the fan-out of the largest map
_MAX_ERRANDS = 4096
_MAX_AUDITS = 64
_MAX_HELD_BYTES = 16 << 20  # of events that wait for their run to be read
_HELD_EVENT_BYTES = 2048  # what one counts for besides its data
_CHORES_INTERVAL = 1.0
_IDLE_INTERVAL = 60.0
_RATE_SECONDS = 5
_FIRST_OF_ITS_RUN = f"\r\n{expect_header(0)}".encode()


class Shard:
    def __init__(self, store: Store, definitions: Definitions, number: int) -> None:
        self._store, self._definitions, self._number = store, definitions, number
        self._subject_prefix = len(f"history.{number}.")
        self._loop = asyncio.get_running_loop()
        self._fault: BaseException | None = None
        # Ahead of the publisher's own listener, which would send everything again past the duplicate window.
        self._stop_listening = store.connection.on_reconnect(
            lambda: self._abort(LostTrack("the connection to NATS was lost"))
        )
        self._outbox = outbox = Outbox(store)
        self._errands = Errands(self._abort)
        self._deadlines = Deadlines(outbox, self._errands)
        self._reader = Runs(store, definitions)
        children = Children(outbox, definitions, self._reader)
        self._effects = Effects(outbox, self._errands, self._deadlines, children)
        self._strays = Strays(outbox, definitions)
        self._feed = Feed(store.connection, number, self._on_event, self._room, self._abort)
        self._checkpoints = checkpoints.Checkpoints(self._feed, outbox, self._deadlines, self._oldest_held)
        self._runs = self._checkpoints.runs
        self._observer = Observer()
        self._audit = partial(Audit, outbox, self._reader, self._effects, children)
        self._audits = 0
        self._held: dict[str, deque[tuple[Message, Logged]]] = {}
        self._held_bytes = 0
        self._busy = asyncio.Event()
        self._samples = deque([(self._loop.time(), 0)], maxlen=_RATE_SECONDS)
        self._working: asyncio.Task[None] | None = None

    async def serve(self, release: asyncio.Event) -> None:
        """Raises LostTrack or Unavailable. However it ends, it leaves nothing behind that writes."""
        listing = self._store.connection.subscribe(subjects.unsaved_runs(self._number), self._list_unsaved)
        doubts = self._store.connection.subscribe(
            subjects.repair(self._number), partial(self._on_doubt, release)
        )
        self._working = asyncio.create_task(self._work(release))
        released = asyncio.create_task(release.wait())
        released.add_done_callback(lambda _: self._busy.set())
        try:
            await asyncio.wait([self._working])
            if self._fault is not None:
                raise self._fault
            self._working.result()
        finally:
            listing.cancel()
            doubts.cancel()
            released.cancel()
            self._abort(LostTrack("it was released"))

    def report(self) -> ShardReport:
        now = self._loop.time()
        recent = (sample for sample in self._samples if now - sample[0] <= _RATE_SECONDS)
        since, delivered = next(recent, (now, self._feed.delivered))
        rate = (self._feed.delivered - delivered) / max(now - since, 1)
        return ShardReport(self._number, rate, len(self._runs))

    async def _work(self, release: asyncio.Event) -> None:
        await self._feed.take_over()
        self._observer.counted_seq = self._feed.seen_seq
        while not release.is_set() or self._audits:
            if self._checkpoints.is_up_to_date:
                await self._rest()
            else:
                await asyncio.sleep(checkpoints.INTERVAL)
                await self._checkpoints.take()
                self._feed.top_up()
            if (now := self._loop.time()) - self._samples[-1][0] >= 1:
                self._samples.append((now, self._feed.delivered))
        self._feed.stop()
        await self._errands.finish()
        await self._checkpoints.take(last=True)

    async def _rest(self) -> None:
        """Until the next event, or for a while."""
        self._busy.clear()
        has_chores = self._runs or self._audits or self._feed.has_unconfirmed_ack
        alarm = self._loop.call_later(_CHORES_INTERVAL if has_chores else _IDLE_INTERVAL, self._busy.set)
        await self._busy.wait()
        alarm.cancel()
        if self._checkpoints.is_up_to_date:
            self._checkpoints.evict()
            await self._feed.confirm_ack()

    def _abort(self, cause: BaseException) -> None:
        if self._fault is not None:
            return
        self._fault = cause
        self._feed.stop()
        self._stop_listening()
        self._errands.cancel()
        if self._working is not None:
            self._working.cancel()
        for live in self._runs.values():
            self._deadlines.cancel_local(live)
        self._outbox.publisher.close()

    def _room(self) -> int:
        publisher = self._outbox.publisher
        is_behind = (
            publisher.congested
            or self._checkpoints.is_behind
            or publisher.backlog > _MAX_BACKLOG
            or self._errands.waiting > _MAX_ERRANDS
            or self._held_bytes > _MAX_HELD_BYTES
        )
        return 0 if is_behind else _PULL_MESSAGES

    def _on_event(self, message: Message, seq: int, time_ns: int) -> None:
        self._busy.set()
        try:
            self._route(message, seq, time_ns)
        except Exception as error:  # the event may be half applied, and must not be acked
            self._abort(error)

    def _route(self, message: Message, seq: int, time_ns: int) -> None:
        run_id = message.subject[self._subject_prefix :]
        try:
            event = read_event(run_id, message.data)
        except wire.Unreadable as error:
            self._strays.dead_letter(message, seq, f"unreadable event: {error}")
            return
        if events.is_note(event):
            return
        logged = Logged(seq, time_ns, event)
        if event.step_id and (event.iteration is None or not event.attempt_number):
            logged.message_id = message.header("Nats-Msg-Id")
        if (live := self._runs.get(run_id)) is not None:
            if event.type == events.WORKFLOW_STARTED and seq > live.applied_seq and _is_first(message):
                raise LostTrack(f"run {run_id} was removed, and started again")
            self._apply(live, logged)
        elif (
            not names.is_token(run_id) or subjects.shard_of(run_id, self._store.layout.shards) != self._number
        ):
            self._strays.dead_letter(message, seq, "its subject is not history.RUN_ID", event)
        elif run_id in self._held or not self._begin(message, logged):
            self._hold(message, logged)

    def _apply(self, live: LiveRun, logged: Logged) -> None:
        if logged.seq > live.applied_seq:
            live.applied_seq = logged.seq
            live.event_count += 1
            self._checkpoints.touch(live, logged.seq)
            if todo := advance(live.run, logged):
                self._effects.perform(live, todo)
            self._observer.applied(live.run, logged, todo)

    def _begin(self, message: Message, logged: Logged) -> bool:
        """Begin a run that is known to be new, with nothing to look up."""
        if logged.seq <= self._feed.takeover_seq or not _is_first(message):
            return False
        start = read_start(logged.event)
        graph = self._definitions.cached(start.revision) if start else None
        if start is None or graph is None:
            return False
        run, todo = begin(graph, logged, start)
        live = self._runs[run.run_id] = LiveRun(run, logged.seq)
        self._checkpoints.touch(live, logged.seq)
        self._effects.perform(live, todo)
        self._observer.applied(run, logged, todo)
        return True

    def _hold(self, message: Message, logged: Logged) -> None:
        run_id = logged.event.run_id
        if run_id not in self._held:
            self._held[run_id] = deque()
            self._errands.spawn(self._errands.insist(partial(self._load, run_id)))
        self._held[run_id].append((message, logged))
        self._held_bytes += len(message.data) + _HELD_EVENT_BYTES

    async def _load(self, run_id: str) -> None:
        held = self._held[run_id]
        while held:
            message, logged = held[0]
            loaded = await recovery.load(
                self._store.connection,
                self._reader,
                run_id,
                logged.seq,
                self._feed.takeover_seq,
                is_first=_is_first(message),
                signature=self._checkpoints.signature,
                observer=self._observer,
            )
            if loaded is None:
                await self._strays.adopt(message, logged.seq, logged.event)
                self._let_go(held)
                continue
            live = self._runs[run_id] = loaded.live
            live.touched_at = self._loop.time()
            if not loaded.is_saved:
                self._checkpoints.touch(live, logged.seq)
            self._effects.perform(live, loaded.owed)
            while held:
                self._apply(live, self._let_go(held))
        del self._held[run_id]
        self._feed.top_up()

    def _let_go(self, held: deque[tuple[Message, Logged]]) -> Logged:
        message, logged = held.popleft()
        self._held_bytes -= len(message.data) + _HELD_EVENT_BYTES
        return logged

    def _oldest_held(self) -> float:
        return min((held[0][1].seq for held in self._held.values() if held), default=math.inf)

    def _on_doubt(self, release: asyncio.Event, request: Message) -> None:
        with contextlib.suppress(wire.Unreadable):
            doubt, position = wire.decode(DOUBT, request.data), self._feed.position
            run_id, shards = doubt.run_id, self._store.layout.shards
            if (
                not (request.reply and names.is_token(run_id))
                or subjects.shard_of(run_id, shards) != self._number
            ):
                return
            is_busy = release.is_set() or run_id in self._held or self._audits >= _MAX_AUDITS
            if is_busy or position is None or position < doubt.after_seq:
                self._store.connection.publish(request.reply, wire.encode(Finding(later=True)))
                return
            self._held[run_id] = deque()
            self._audits += 1
            self._errands.spawn(self._repair(doubt, self._runs.pop(run_id, None), position, request.reply))

    async def _repair(self, doubt: Doubt, live: LiveRun | None, position: int, reply: str) -> None:
        if live is not None:
            await self._checkpoints.saved(live)
        try:
            finding = await self._audit(doubt).carry_out(position)
        except (Unavailable, Conflict):
            finding = Finding(later=True)
        self._audits -= 1
        self._store.connection.publish(reply, wire.encode(finding))
        await self._errands.insist(partial(self._load, doubt.run_id))

    def _list_unsaved(self, request: Message) -> None:
        connection, summaries = self._store.connection, self._checkpoints.unsaved()
        while not connection.fits(data := wire.encode(summaries)):
            del summaries[: len(summaries) // 2]  # the oldest, which will have a snapshot soonest
        if request.reply:
            connection.publish(request.reply, data)


def _is_first(message: Message) -> bool:
    """The stream stored it on condition that its run had no event yet."""
    return _FIRST_OF_ITS_RUN in message.raw_headers
