"""One ownership of one shard, from takeover until its release or a resync."""

import asyncio
import contextlib
import logging
import math
from collections import deque
from functools import partial

from dagnats.core import unreadable_events
from dagnats.core.actions import Action
from dagnats.core.advance import advance, begin
from dagnats.core.state import LogEntry
from dagnats.errors import Conflict, Unavailable
from dagnats.jetstream.message import Message, Stored, expect_header
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.repair import REPAIR_REQUEST, RepairRequest, RepairResult
from dagnats.protocol.versions import FIRST_FORMAT, LATEST_RULES
from dagnats.server.orchestrator import committer, recovery
from dagnats.server.orchestrator.batch_sender import BatchSender
from dagnats.server.orchestrator.batch_unpacker import BatchUnpacker
from dagnats.server.orchestrator.children import Children
from dagnats.server.orchestrator.effect_queue import EffectQueue, FailedEffects
from dagnats.server.orchestrator.effects import Effects
from dagnats.server.orchestrator.live_run import LiveRun
from dagnats.server.orchestrator.orphan_events import OrphanEvents
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.server.orchestrator.repair import RunRepair
from dagnats.server.orchestrator.run_timers import RunTimers
from dagnats.server.orchestrator.shard_consumer import ResyncNeeded, ShardConsumer
from dagnats.server.telemetry.observer import Observer
from dagnats.store.archive import Archive
from dagnats.store.cluster.status import ShardReport
from dagnats.store.definitions import Definitions
from dagnats.store.layout import IncompatibleStore
from dagnats.store.run_logs import starts_new_id
from dagnats.store.runs import Runs, garbled, read_event
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_PULL_MESSAGES = 256
_PUBLISH_BACKLOG_MAX = 200_000  # enough for the fan-out of the largest map
_QUEUED_EFFECTS_MAX = 4096
_CONCURRENT_REPAIRS_MAX = 64
_UNSTORED_BYTES_MAX = 8 << 20
_BUFFERED_BYTES_MAX = 16 << 20  # of events that wait for their run to be read
_EVENT_OVERHEAD_BYTES = 2048  # what one counts for besides its data
_CLEANUP_INTERVAL_SECONDS = 1.0
_IDLE_INTERVAL_SECONDS = 60.0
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
            lambda: self._abort(ResyncNeeded("the connection to NATS was lost"))
        )
        self._outbox = outbox = Outbox(store)
        self._failed_effects = FailedEffects(outbox)
        self._effect_queue = EffectQueue(self._abort, self._failed_effects.give_up)
        self._run_timers = RunTimers(outbox, self._effect_queue)
        self._reader = Runs(store, definitions)
        children = Children(outbox, definitions, self._reader)
        self._unpacker = BatchUnpacker(outbox, self._reader, number)
        self._unpacking: asyncio.Task[None] | None = None
        batch_sender = BatchSender(outbox, self._unpacker)
        self._effects = Effects(outbox, self._effect_queue, self._run_timers, children, batch_sender)
        self._orphans = OrphanEvents(outbox, definitions)
        self._consumer = ShardConsumer(store.connection, number, self._on_event, self._capacity, self._abort)
        self._committer = committer.Committer(
            self._consumer, outbox, self._run_timers, self._oldest_buffered_seq
        )
        self._runs = self._committer.runs
        self._observer = Observer()
        self._new_repair = partial(RunRepair, outbox, self._reader, self._effects, children)
        self._repairs = 0
        self._buffered: dict[str, deque[tuple[Message, LogEntry]]] = {}
        self._buffered_bytes = 0
        self._busy = asyncio.Event()
        self._samples = deque([(self._loop.time(), 0)], maxlen=_RATE_SECONDS)
        self._working: asyncio.Task[None] | None = None

    async def serve(self, release: asyncio.Event) -> None:
        """Raises ResyncNeeded or Unavailable. However it ends, it leaves nothing behind that writes."""
        listing = self._store.connection.subscribe(subjects.unsaved_runs(self._number), self._list_unsaved)
        repair_requests = self._store.connection.subscribe(
            subjects.repair(self._number), partial(self._on_repair_request, release)
        )
        self._working = asyncio.create_task(self._work(release), name=f"shard {self._number}")
        released = asyncio.create_task(release.wait(), name=f"shard {self._number} release")
        released.add_done_callback(lambda _: self._busy.set())
        try:
            await asyncio.wait([self._working])
            if self._fault is not None:
                raise self._fault
            self._working.result()
        finally:
            listing.cancel()
            repair_requests.cancel()
            released.cancel()
            self._abort(ResyncNeeded("it was released"))

    def report(self) -> ShardReport:
        now = self._loop.time()
        recent = (sample for sample in self._samples if now - sample[0] <= _RATE_SECONDS)
        since, delivered = next(recent, (now, self._consumer.delivered))
        rate = (self._consumer.delivered - delivered) / max(now - since, 1)
        return ShardReport(self._number, rate, len(self._runs))

    async def _work(self, release: asyncio.Event) -> None:
        await self._consumer.take_over()
        self._outbox.log_seq = self._consumer.takeover_seq
        self._observer.counted_seq = self._consumer.seen_seq
        self._unpacking = asyncio.create_task(self._unpack(), name=f"shard {self._number} batches")
        while not release.is_set() or self._repairs:
            if self._committer.is_up_to_date:
                await self._wait_while_idle()
            else:
                await asyncio.sleep(committer.INTERVAL_SECONDS)
                await self._committer.commit()
                self._consumer.refill()
            if (now := self._loop.time()) - self._samples[-1][0] >= 1:
                self._samples.append((now, self._consumer.delivered))
        self._consumer.stop()
        await self._effect_queue.finish()
        await self._committer.commit(last=True)

    async def _unpack(self) -> None:
        try:
            await self._unpacker.run()
        except Exception as error:
            self._abort(error)

    async def _wait_while_idle(self) -> None:
        """Until the next event, or for a while."""
        self._busy.clear()
        needs_cleanup = self._runs or self._repairs or self._consumer.has_unconfirmed_ack
        wakeup = self._loop.call_later(
            _CLEANUP_INTERVAL_SECONDS if needs_cleanup else _IDLE_INTERVAL_SECONDS, self._busy.set
        )
        await self._busy.wait()
        wakeup.cancel()
        if self._committer.is_up_to_date:
            self._committer.evict()
            await self._consumer.confirm_ack()

    def _abort(self, cause: BaseException) -> None:
        if self._fault is not None:
            return
        self._fault = cause
        self._consumer.stop()
        self._stop_listening()
        self._effect_queue.cancel()
        for task in (self._working, self._unpacking):
            if task is not None:
                task.cancel()
        for live in self._runs.values():
            self._run_timers.cancel_local(live)
        self._outbox.publisher.close()

    def _capacity(self) -> int:
        publisher = self._outbox.publisher
        is_behind = (
            publisher.congested
            or self._committer.is_behind
            or publisher.backlog > _PUBLISH_BACKLOG_MAX
            or self._effect_queue.waiting > _QUEUED_EFFECTS_MAX
            or self._effect_queue.held_bytes > _UNSTORED_BYTES_MAX
            or self._buffered_bytes > _BUFFERED_BYTES_MAX
        )
        return 0 if is_behind else _PULL_MESSAGES

    def _on_event(self, message: Message, seq: int, time_ns: int) -> None:
        self._busy.set()
        if seq > self._outbox.log_seq:
            self._outbox.log_seq = seq
        try:
            self._route(message, seq, time_ns)
        except ResyncNeeded as error:
            self._abort(error)
        except Exception as error:
            event = wire.Event("", message.subject[self._subject_prefix :])
            self._dead_letter_on_error(LogEntry(seq, time_ns, event, message.data), error)

    def _route(self, message: Message, seq: int, time_ns: int) -> None:
        run_id = message.subject[self._subject_prefix :]
        try:
            event = read_event(run_id, message.data)
        except wire.Unreadable as error:
            log_entry: LogEntry = garbled(run_id, Stored(seq, time_ns, message), error)
            event = log_entry.event
            self._orphans.dead_letter(log_entry, f"unreadable event: {error}")
        else:
            if event.type != events.STEP_COMPLETED and events.is_note(event):
                return
            log_entry = LogEntry(seq, time_ns, event, message.data)
            if event.step_id and (event.iteration is None or not event.attempt_number):
                log_entry.message_id = message.header("Nats-Msg-Id")
        if (live := self._runs.get(run_id)) is not None:
            if event.type == events.WORKFLOW_STARTED and seq > live.applied_seq and _is_first(message, event):
                raise ResyncNeeded(f"run {run_id} was removed, and started again")
            self._apply(live, message, log_entry)
        elif (
            not names.is_token(run_id) or subjects.shard_of(run_id, self._store.layout.shards) != self._number
        ):
            self._orphans.dead_letter(log_entry, "its subject is not history.RUN_ID")
        elif run_id in self._buffered or not (
            self._has_new_id(message, time_ns) and self._begin(message, log_entry)
        ):
            self._buffer(message, log_entry)

    def _has_new_id(self, message: Message, time_ns: int) -> bool:
        """Otherwise it may repeat the start of an archived run, which the stream cannot know."""
        return starts_new_id(message, time_ns) or self._store.format == FIRST_FORMAT

    def _apply(self, live: LiveRun, message: Message, log_entry: LogEntry) -> None:
        run, seq = live.run, log_entry.seq
        cause = unreadable_events.flaw(run, log_entry)
        if cause and type(log_entry) is not unreadable_events.UnreadableEvent:
            log_entry.message_id = message.header("Nats-Msg-Id")
            self._orphans.dead_letter(log_entry, f"unreadable event: {cause}")
        if seq > live.applied_seq:
            live.applied_seq = seq
            live.event_count += 1
            self._committer.touch(live, seq)
            todo = unreadable_events.pass_over(run, log_entry, cause) if cause else advance(run, log_entry)
            if todo:
                self._perform(live, todo)
            if not cause:
                self._observer.applied(run, log_entry, todo)

    def _perform(self, live: LiveRun, todo: list[Action]) -> None:
        try:
            self._effects.perform(live, todo)
        except Exception:  # an effect is harmless to repeat, so each is tried alone
            for action in todo:
                try:
                    self._effects.perform(live, [action])
                except Exception as error:
                    self._failed_effects.give_up(live, action, error)

    def _dead_letter_on_error(self, log_entry: LogEntry, error: Exception) -> None:
        """Starting the shard again would meet the same error, and hold up all its other runs."""
        log.error(
            "event %d of run %.140r met an engine error; once that is fixed, run `dagnats repair`",
            log_entry.seq,
            log_entry.event.run_id,
            exc_info=error,
        )
        self._committer.distrust_snapshots()
        self._orphans.dead_letter(log_entry, f"engine error: {error!r}")

    def _begin(self, message: Message, log_entry: LogEntry) -> bool:
        """Begin a run that is known to be new, with nothing to look up."""
        if log_entry.seq <= self._consumer.takeover_seq or _FIRST_OF_ITS_RUN not in message.raw_headers:
            return False
        start = unreadable_events.checked_start(log_entry.event)
        graph = self._definitions.cached(start.revision) if start else None
        if start is None or graph is None or start.error or start.rules > LATEST_RULES:
            return False
        run, todo = begin(graph, log_entry, start)
        live = self._runs[run.run_id] = LiveRun(run, log_entry.seq)
        self._committer.touch(live, log_entry.seq)
        self._perform(live, todo)
        self._observer.applied(run, log_entry, todo)
        return True

    def _buffer(self, message: Message, log_entry: LogEntry) -> None:
        run_id = log_entry.event.run_id
        if run_id not in self._buffered:
            self._buffered[run_id] = deque()
            self._effect_queue.spawn(self._load_with_retries(run_id), "load run")
        self._buffered[run_id].append((message, log_entry))
        self._buffered_bytes += len(message.data) + _EVENT_OVERHEAD_BYTES

    async def _load_with_retries(self, run_id: str) -> None:
        # Its events cannot be acked before that, whatever NATS answers.
        await self._effect_queue.retry_while_unavailable(
            partial(self._load, run_id), f"cannot read run {run_id}", retry_permanent=True
        )

    async def _load(self, run_id: str) -> None:
        buffered = self._buffered[run_id]
        live = None
        while buffered:
            message, log_entry = buffered[0]
            try:
                live = live or await self._recover(message, log_entry)
                if live is not None:
                    self._apply(live, message, log_entry)
            except (Unavailable, IncompatibleStore):
                raise
            except Exception as error:
                self._dead_letter_on_error(log_entry, error)
            self._pop_buffered(buffered)
        del self._buffered[run_id]
        self._consumer.refill()

    async def _recover(self, message: Message, log_entry: LogEntry) -> LiveRun | None:
        """None if the event is dealt with, and has brought no run into memory."""
        run_id, is_first = log_entry.event.run_id, _is_first(message, log_entry.event)
        if is_first and not self._has_new_id(message, log_entry.time_ns):
            is_first = not await self._store.shared(Archive).has(run_id)
        if is_first and self._begin(message, log_entry):
            return self._runs[run_id]
        loaded = await recovery.load(
            self._store.connection,
            self._reader,
            run_id,
            log_entry.seq,
            self._consumer.takeover_seq,
            is_first=is_first,
            signature=self._committer.signature,
            observer=self._observer,
        )
        if loaded is None:
            await self._orphans.handle(message, log_entry)
            return None
        if (
            loaded.is_dormant
            and not is_first
            and await self._orphans.drop_if_archived(log_entry, loaded.pending)
        ):
            return None
        live = self._runs[run_id] = loaded.live
        live.touched_at = self._loop.time()
        if not loaded.is_saved:
            self._committer.touch(live, log_entry.seq)
        self._perform(live, loaded.pending)
        return live

    def _pop_buffered(self, buffered: deque[tuple[Message, LogEntry]]) -> None:
        message, _ = buffered.popleft()
        self._buffered_bytes -= len(message.data) + _EVENT_OVERHEAD_BYTES

    def _oldest_buffered_seq(self) -> float:
        return min((buffered[0][1].seq for buffered in self._buffered.values() if buffered), default=math.inf)

    def _on_repair_request(self, release: asyncio.Event, request: Message) -> None:
        with contextlib.suppress(wire.Unreadable):
            repair_request, position = wire.decode(REPAIR_REQUEST, request.data), self._consumer.position
            run_id, shards = repair_request.run_id, self._store.layout.shards
            if (
                not (request.reply and names.is_token(run_id))
                or subjects.shard_of(run_id, shards) != self._number
            ):
                return
            is_busy = release.is_set() or run_id in self._buffered or self._repairs >= _CONCURRENT_REPAIRS_MAX
            if is_busy or position is None or position < repair_request.after_seq:
                self._store.connection.publish(request.reply, wire.encode(RepairResult(later=True)))
                return
            self._buffered[run_id] = deque()
            self._repairs += 1
            self._effect_queue.spawn(
                self._repair(repair_request, self._runs.pop(run_id, None), position, request.reply),
                "repair run",
            )

    async def _repair(
        self, repair_request: RepairRequest, live: LiveRun | None, position: int, reply: str
    ) -> None:
        if live is not None:
            await self._committer.saved(live)
        try:
            result = await self._new_repair(repair_request).run(position)
        except (Unavailable, Conflict):
            result = RepairResult(later=True)
        except Exception:
            log.exception("run %s cannot be repaired", repair_request.run_id)
            result = RepairResult()
        self._repairs -= 1
        while not self._store.connection.fits(data := wire.encode(result)):
            del result.relatives[len(result.relatives) // 2 :]  # a repair finds those by their own logs too
        self._store.connection.publish(reply, data)
        await self._load_with_retries(repair_request.run_id)

    def _list_unsaved(self, request: Message) -> None:
        connection, summaries = self._store.connection, self._committer.unsaved()
        while not connection.fits(data := wire.encode(summaries)):
            del summaries[: len(summaries) // 2]  # the oldest, which will have a snapshot soonest
        if request.reply:
            connection.publish(request.reply, data)


def _is_first(message: Message, event: wire.Event) -> bool:
    """The stream stored it on condition that its run had no event yet, or only those of a removed run."""
    condition = _CONDITIONAL if event.type == events.WORKFLOW_STARTED else _FIRST_OF_ITS_RUN
    return condition in message.raw_headers
