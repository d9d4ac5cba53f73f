"""One ownership of one shard, from takeover until release or the first doubt."""

import asyncio
import contextlib
import logging
import math
from collections import deque
from functools import partial

from dagnats.dag import folding
from dagnats.dag.actions import Action
from dagnats.dag.advance import advance, begin
from dagnats.dag.state import Logged
from dagnats.errors import Conflict, Unavailable
from dagnats.orchestrator import checkpoints, recovery
from dagnats.orchestrator.audit import Audit
from dagnats.orchestrator.children import Children
from dagnats.orchestrator.deadlines import Deadlines
from dagnats.orchestrator.effects import Effects
from dagnats.orchestrator.errands import Errands
from dagnats.orchestrator.feed import Feed, LostTrack
from dagnats.orchestrator.impossible import Impossible
from dagnats.orchestrator.live import LiveRun
from dagnats.orchestrator.outbox import Outbox
from dagnats.orchestrator.strays import Strays
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.repair import DOUBT, Doubt, Finding
from dagnats.protocol.versions import LATEST_RULES
from dagnats.store.definitions import Definitions
from dagnats.store.message import Message, Stored, expect_header
from dagnats.store.resources import IncompatibleStore
from dagnats.store.runs import Runs, garbled, read_event
from dagnats.store.status import ShardReport
from dagnats.store.store import Store
from dagnats.telemetry.observer import Observer

log = logging.getLogger(__name__)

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
_CONDITIONAL = _FIRST_OF_ITS_RUN.partition(b":")[0]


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
        self._impossible = Impossible(outbox)
        self._errands = Errands(self._abort, self._impossible.give_up)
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
        self._outbox.log_seq = self._feed.takeover_seq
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
        if seq > self._outbox.log_seq:
            self._outbox.log_seq = seq
        try:
            self._route(message, seq, time_ns)
        except LostTrack as error:
            self._abort(error)
        except Exception as error:
            event = wire.Event("", message.subject[self._subject_prefix :])
            self._set_aside(Logged(seq, time_ns, event, message.data), error)

    def _route(self, message: Message, seq: int, time_ns: int) -> None:
        run_id = message.subject[self._subject_prefix :]
        try:
            event = read_event(run_id, message.data)
        except wire.Unreadable as error:
            logged: Logged = garbled(run_id, Stored(seq, time_ns, message), error)
            event = logged.event
            self._strays.dead_letter(logged, f"unreadable event: {error}")
        else:
            if events.is_note(event):
                return
            logged = Logged(seq, time_ns, event, message.data)
            if event.step_id and (event.iteration is None or not event.attempt_number):
                logged.message_id = message.header("Nats-Msg-Id")
        if (live := self._runs.get(run_id)) is not None:
            if event.type == events.WORKFLOW_STARTED and seq > live.applied_seq and _is_first(message, event):
                raise LostTrack(f"run {run_id} was removed, and started again")
            self._apply(live, message, logged)
        elif (
            not names.is_token(run_id) or subjects.shard_of(run_id, self._store.layout.shards) != self._number
        ):
            self._strays.dead_letter(logged, "its subject is not history.RUN_ID")
        elif run_id in self._held or not self._begin(message, logged):
            self._hold(message, logged)

    def _apply(self, live: LiveRun, message: Message, logged: Logged) -> None:
        if (cause := folding.flaw(live.run, logged)) and type(logged) is not folding.Garbled:
            logged.message_id = message.header("Nats-Msg-Id")
            self._strays.dead_letter(logged, f"unreadable event: {cause}")
        if logged.seq > live.applied_seq:
            live.applied_seq = logged.seq
            live.event_count += 1
            self._checkpoints.touch(live, logged.seq)
            if todo := folding.pass_over(live.run, logged, cause) if cause else advance(live.run, logged):
                self._perform(live, todo)
            if not cause:
                self._observer.applied(live.run, logged, todo)

    def _perform(self, live: LiveRun, todo: list[Action]) -> None:
        try:
            self._effects.perform(live, todo)
        except Exception:  # an effect is harmless to repeat, so each is tried alone
            for action in todo:
                try:
                    self._effects.perform(live, [action])
                except Exception as error:
                    self._impossible.give_up(live, action, error)

    def _set_aside(self, logged: Logged, error: Exception) -> None:
        """Starting the shard again would meet the same error, and hold up all its other runs."""
        log.error(
            "event %d of run %.140r met an engine error; once that is fixed, run `dagnats repair`",
            logged.seq,
            logged.event.run_id,
            exc_info=error,
        )
        self._checkpoints.distrust_snapshots()
        self._strays.dead_letter(logged, f"engine error: {error!r}")

    def _begin(self, message: Message, logged: Logged) -> bool:
        """Begin a run that is known to be new, with nothing to look up."""
        if logged.seq <= self._feed.takeover_seq or _FIRST_OF_ITS_RUN not in message.raw_headers:
            return False
        start = folding.checked_start(logged.event)
        graph = self._definitions.cached(start.revision) if start else None
        if start is None or graph is None or start.error or start.rules > LATEST_RULES:
            return False
        run, todo = begin(graph, logged, start)
        live = self._runs[run.run_id] = LiveRun(run, logged.seq)
        self._checkpoints.touch(live, logged.seq)
        self._perform(live, todo)
        self._observer.applied(run, logged, todo)
        return True

    def _hold(self, message: Message, logged: Logged) -> None:
        run_id = logged.event.run_id
        if run_id not in self._held:
            self._held[run_id] = deque()
            self._errands.spawn(self._insist_on_loading(run_id))
        self._held[run_id].append((message, logged))
        self._held_bytes += len(message.data) + _HELD_EVENT_BYTES

    async def _insist_on_loading(self, run_id: str) -> None:
        # Its events cannot be acked before that, whatever NATS answers.
        await self._errands.insist(partial(self._load, run_id), f"cannot read run {run_id}", for_ever=True)

    async def _load(self, run_id: str) -> None:
        held = self._held[run_id]
        live = None
        while held:
            message, logged = held[0]
            try:
                live = live or await self._recover(message, logged)
                if live is None:
                    await self._strays.adopt(message, logged)
                else:
                    self._apply(live, message, logged)
            except (Unavailable, IncompatibleStore):
                raise
            except Exception as error:
                self._set_aside(logged, error)
            self._let_go(held)
        del self._held[run_id]
        self._feed.top_up()

    async def _recover(self, message: Message, logged: Logged) -> LiveRun | None:
        run_id = logged.event.run_id
        loaded = await recovery.load(
            self._store.connection,
            self._reader,
            run_id,
            logged.seq,
            self._feed.takeover_seq,
            is_first=_is_first(message, logged.event),
            signature=self._checkpoints.signature,
            observer=self._observer,
        )
        if loaded is None:
            return None
        live = self._runs[run_id] = loaded.live
        live.touched_at = self._loop.time()
        if not loaded.is_saved:
            self._checkpoints.touch(live, logged.seq)
        self._perform(live, loaded.owed)
        return live

    def _let_go(self, held: deque[tuple[Message, Logged]]) -> None:
        message, _ = held.popleft()
        self._held_bytes -= len(message.data) + _HELD_EVENT_BYTES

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
        except Exception:
            log.exception("run %s cannot be repaired", doubt.run_id)
            finding = Finding()
        self._audits -= 1
        self._store.connection.publish(reply, wire.encode(finding))
        await self._insist_on_loading(doubt.run_id)

    def _list_unsaved(self, request: Message) -> None:
        connection, summaries = self._store.connection, self._checkpoints.unsaved()
        while not connection.fits(data := wire.encode(summaries)):
            del summaries[: len(summaries) // 2]  # the oldest, which will have a snapshot soonest
        if request.reply:
            connection.publish(request.reply, data)


def _is_first(message: Message, event: wire.Event) -> bool:
    """The stream stored it on condition that its run had no event yet, or only those of a removed run."""
    condition = _CONDITIONAL if event.type == events.WORKFLOW_STARTED else _FIRST_OF_ITS_RUN
    return condition in message.raw_headers
