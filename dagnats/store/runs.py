"""Reading runs: a snapshot, if there is a sound one, with the rest of the log folded over it."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import dataclass, field

import msgspec

from dagnats.core import function_events, unreadable_events
from dagnats.core.actions import Action
from dagnats.core.advance import advance, begin, read_start
from dagnats.core.graph import NO_GRAPH
from dagnats.core.state import LogEntry, Run
from dagnats.core.steps import function_calls
from dagnats.errors import InvalidInput, NotFound
from dagnats.jetstream.message import Stored
from dagnats.protocol import batches, events, wire
from dagnats.protocol.names import is_token
from dagnats.store import run_logs, snapshots
from dagnats.store.definitions import Definitions
from dagnats.store.segments import DamagedSegment
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_CACHED_OVERSIZED_RUNS_MAX = 4
_REMEMBERED_FUNCTIONS_MAX = 4096
_END_NOTES = (events.WORKFLOW_COMPLETED, events.WORKFLOW_FAILED)


def _decode_fields(snapshot: bytes) -> dict[str, object]:
    return msgspec.json.decode(snapshot.decode(errors="replace"), type=dict[str, object])


@dataclass
class Cursor:
    """A run as far as its log has been read."""

    run_id: str
    run: Run | None = None
    next_seq: int = 1
    snapshot_seq: int = 0  # the effects of the events up to here are stored
    snapshot_revision: int = 0
    saved_by: str = ""  # see `snapshots.SAVED_BY`
    checkpoint_seq: int = 0  # of a function's restart that folding may skip to
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)


def read_event(run_id: str, data: bytes) -> wire.Event:
    """An event from the log of `run_id`. Raises Unreadable."""
    event = wire.decode(wire.EVENT, data)
    if event.payload_ref is not None:
        event.type = event.type.removesuffix(events.LARGE_SUFFIX)
    if event.run_id != run_id:
        if event.run_id:
            raise wire.Unreadable(f"its run_id is not that of its subject, {run_id}")
        event.run_id = run_id
    return event


def garbled(run_id: str, stored: Stored, error: wire.Unreadable) -> unreadable_events.UnreadableEvent:
    data, message_id = stored.message.data, stored.message.header("Nats-Msg-Id")
    return unreadable_events.UnreadableEvent(
        stored.seq, stored.time_ns, wire.Event("", run_id), data, message_id, str(error)
    )


def read_entry(run_id: str, stored: Stored) -> LogEntry:
    """An `UnreadableEvent` if the message is no event of that run."""
    message = stored.message
    try:
        event = read_event(run_id, message.data)
    except wire.Unreadable as error:
        return garbled(run_id, stored, error)
    return LogEntry(stored.seq, stored.time_ns, event, message.data, message.header("Nats-Msg-Id"))


def _is_open_function(run: Run) -> bool:
    return run.function is not None and not (run.finished or run.unwinding or run.function.interruption)


def _as_text(log_entry: LogEntry) -> LogEntry:
    if not unreadable_events.encoding_flaw(log_entry.data):
        return log_entry
    data = log_entry.data.decode(errors="replace").encode()
    return msgspec.structs.replace(log_entry, data=data, event=read_event(log_entry.event.run_id, data))


class SharedEntry(LogEntry, gc=False):
    """The next entry has the same sequence."""


def _as_shown(log_entry: LogEntry) -> list[LogEntry]:
    shown = _as_text(log_entry)
    if shown.event.type == events.MAP_BATCH_COMPLETED:
        with contextlib.suppress(ValueError):
            *first, last = batches.results_of(shown.event)
            seq, time_ns, message_id = shown.seq, shown.time_ns, shown.message_id
            return [
                *(SharedEntry(seq, time_ns, each, wire.encode(each), message_id) for each in first),
                LogEntry(seq, time_ns, last, wire.encode(last), message_id),
            ]
    return [shown]


class Runs:
    def __init__(self, store: Store, definitions: Definitions) -> None:
        self._store, self._definitions = store, definitions
        self._snapshots = store.bucket(snapshots.BUCKET)
        self._oversized: dict[str, Cursor] = {}  # so that watching one does not fold its whole log each time
        self._open_functions: dict[str, int] = {}  # for each run, an event after which it was still open

    async def load(self, run_id: str) -> Run | None:
        """The run with every event that was stored before the call. Use it before the next await."""
        if not is_token(run_id):
            return None
        cursor = await self.restore(run_id)
        if cursor.run is None and cursor.snapshot_seq:
            kept = self._oversized.pop(run_id, None)
            if kept and kept.run and kept.run.first_seq == cursor.next_seq:
                kept.checkpoint_seq, kept.snapshot_seq = cursor.checkpoint_seq, cursor.snapshot_seq
                cursor = kept
            self._oversized[run_id] = cursor
            if len(self._oversized) > _CACHED_OVERSIZED_RUNS_MAX:
                del self._oversized[next(iter(self._oversized))]
        async with cursor.lock:
            async for _ in self.fold(cursor):
                pass
        if cursor.run and _is_open_function(cursor.run):
            self._remember_open(run_id, cursor.run.seq)
        return cursor.run

    async def load_unless_damaged(self, run_id: str) -> Run | None:
        """For work on many runs, which one in a damaged segment must not stop."""
        try:
            return await self.load(run_id)
        except DamagedSegment as error:
            log.error("run %s is passed over: %s", run_id, error)
            return None

    async def is_open_function(self, run_id: str) -> bool:
        """True if it surely is a function's run that has not ended. It reads only the log's latest events."""
        seq = self._open_functions.get(run_id) or await self._saved_as_open_function(run_id)
        last_seq = 0
        if seq:
            async with contextlib.aclosing(self._entries(run_id, seq, 0, follows_snapshot=True)) as entries:
                async for log_entry in entries:
                    # Without the event at `seq`, that run was removed.
                    if function_events.may_end_run(log_entry.event) if last_seq else log_entry.seq != seq:
                        last_seq = 0
                        break
                    last_seq = log_entry.seq
        self._open_functions.pop(run_id, None)
        if last_seq:
            self._remember_open(run_id, last_seq)
        return bool(last_seq)

    async def _saved_as_open_function(self, run_id: str) -> int:
        entry = await self._snapshots.get(snapshots.key(run_id)) if is_token(run_id) else None
        run = snapshots.decode(entry.message) if entry else None
        return run.seq if run and _is_open_function(run) else 0

    def _remember_open(self, run_id: str, seq: int) -> None:
        self._open_functions[run_id] = seq
        if len(self._open_functions) > _REMEMBERED_FUNCTIONS_MAX:
            del self._open_functions[next(iter(self._open_functions))]

    async def saved_status(self, run_id: str) -> str:
        """Empty if it has no snapshot. It reads no log, which may be long, so it lags by a moment."""
        entry = await self._snapshots.get(snapshots.key(run_id))
        return entry.message.header("Dagnats-Status") if entry else ""

    async def restore(self, run_id: str) -> Cursor:
        """Where folding starts."""
        cursor = Cursor(run_id)
        entry = await self._snapshots.latest(snapshots.key(run_id))
        if entry is None:
            return cursor
        cursor.snapshot_revision = entry.revision
        run = snapshots.decode(entry.message)
        if run is None or run.run_id != run_id:
            return cursor
        cursor.snapshot_seq, cursor.next_seq = run.seq, run.first_seq
        cursor.saved_by = entry.message.header(snapshots.SAVED_BY)
        if not run.partial and await self._attach_graph(run):
            cursor.run, cursor.next_seq = run, run.seq + 1
        elif run.function:
            cursor.checkpoint_seq = run.function.checkpoint_seq
        return cursor

    async def fold(self, cursor: Cursor, through: int = 0) -> AsyncIterator[tuple[LogEntry, list[Action]]]:
        """Apply the events up to the sequence `through`, or all, giving each with its actions."""
        if cursor.checkpoint_seq > cursor.next_seq:
            await self._skip_to_checkpoint(cursor)
        follows_snapshot = 0 < cursor.snapshot_seq < cursor.next_seq
        async for log_entry in self._entries(cursor.run_id, cursor.next_seq, through, follows_snapshot):
            actions: list[Action] = []
            if cursor.run is not None:
                if not events.is_note(log_entry.event):
                    run, cause = cursor.run, unreadable_events.flaw(cursor.run, log_entry)
                    actions = (
                        unreadable_events.pass_over(run, log_entry, cause)
                        if cause
                        else advance(run, log_entry)
                    )
            elif start := unreadable_events.checked_start(log_entry.event):
                cursor.run, actions = await self._begin(log_entry, start)
            cursor.next_seq = log_entry.seq + 1
            yield log_entry, actions

    async def _skip_to_checkpoint(self, cursor: Cursor) -> None:
        """If it is gone, the cursor stays where it is."""
        seq = cursor.checkpoint_seq
        async for log_entry in self._entries(cursor.run_id, seq, seq):
            with contextlib.suppress(wire.Unreadable):
                run = function_events.read_checkpoint(log_entry.event)
                if await self._attach_graph(run):
                    cursor.run, cursor.next_seq = run, seq

    async def has_start(self, run_id: str) -> bool:
        """A log can lack one: a power cut took it, and a worker or a timer has written there since."""
        return await self.start_of(run_id) is not None

    async def start_of(self, run_id: str) -> wire.Start | None:
        async for log_entry in self.events(run_id):
            if start := read_start(log_entry.event):
                return start
        return None

    async def replay(self, run_id: str) -> AsyncIterator[tuple[LogEntry, Run]]:
        """Each event with the state after it, from the log alone. It is one Run, changed in place."""
        cursor = Cursor(run_id)
        async for log_entry, _ in self.fold(cursor):
            if cursor.run is not None and type(log_entry) is not unreadable_events.UnreadableEvent:
                for shown in _as_shown(log_entry):
                    yield shown, cursor.run

    async def events(self, run_id: str, start: int = 1, through: int = 0) -> AsyncIterator[LogEntry]:
        """The run's readable events from the sequence `start`, up to `through` or to the log's end.

        They are for showing: a byte that is not UTF-8 comes as U+FFFD, and a batch of results as one
        event for each item.
        """
        async for log_entry in self._entries(run_id, start, through):
            if type(log_entry) is not unreadable_events.UnreadableEvent:
                for shown in _as_shown(log_entry):
                    yield shown

    async def _entries(
        self, run_id: str, start: int, through: int, follows_snapshot: bool = False
    ) -> AsyncGenerator[LogEntry, None]:
        if not is_token(run_id):
            return
        endings: set[str] = set()
        read = run_logs.read_stream if follows_snapshot else run_logs.read_log
        async for stored in read(self._store, run_id, start, through):
            log_entry = read_entry(run_id, stored)
            if (message_id := log_entry.message_id) and log_entry.event.type in _END_NOTES:
                if message_id in endings:  # a stalled server held a copy back past the duplicate window
                    continue
                endings.add(message_id)
            yield log_entry

    async def snapshot_difference(self, run_id: str) -> str:
        """How the snapshot differs from a replay of the events that it covers. Empty if it does not."""
        entry = await self._snapshots.get(snapshots.key(run_id)) if is_token(run_id) else None
        if entry is None:
            return "the run has no snapshot"
        stored = snapshots.decode(entry.message)
        if stored is None:
            return "the snapshot is damaged"
        cursor = Cursor(run_id)
        async for _ in self.fold(cursor, stored.seq):
            pass
        if cursor.run is None:
            return "the log has no start of the run"
        ours, theirs = map(_decode_fields, (snapshots.encode(cursor.run)[0], entry.value))
        differing = sorted(name for name in ours.keys() | theirs.keys() if ours.get(name) != theirs.get(name))
        return f"the snapshot differs from the log in: {', '.join(differing)}" if differing else ""

    async def _begin(self, log_entry: LogEntry, start: wire.Start) -> tuple[Run, list[Action]]:
        await self._store.require_known_rules(start.rules)
        graph = NO_GRAPH
        if not start.error:
            try:
                graph = await self._definitions.revision(start.revision)
            except NotFound:
                start.error = f"the store has no revision {start.revision[:64]!r} of the workflow"
            except InvalidInput as error:
                start.error = str(error)
        return begin(graph, log_entry, start)

    async def _attach_graph(self, run: Run) -> bool:
        if run.revision:
            try:
                run.graph = await self._definitions.revision(run.revision)
            except (NotFound, InvalidInput):
                return False
        if run.function:
            function_calls.attach(run)
        for planner, steps in run.fragments.items():
            run.graph = run.graph.with_fragment(planner, steps)
        return True
