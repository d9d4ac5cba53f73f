"""A run's log as its function's worker sees it: folded by the core, so that both agree on what counts."""

from collections.abc import AsyncIterator, Callable
from typing import Protocol

from msgspec import Raw

from dagnats.core import actions, function_events, unreadable_events
from dagnats.core.advance import advance, begin
from dagnats.core.graph import Graph
from dagnats.core.state import CANCELLED, COMPLETED, FAILED, LogEntry, Run
from dagnats.core.steps import function_calls
from dagnats.core.transition import timer_key
from dagnats.errors import DagNatsError
from dagnats.protocol import events, functions, values, wire
from dagnats.protocol.times import parse_time
from dagnats.worker.functions.steps import Outcome, StepIndex

_RESULTS = (events.FUNCTION_STEP_COMPLETED, events.FUNCTION_STEP_FAILED)
_CHECKPOINT_BYTES_FREE = 4 << 10


class RunLogs(Protocol):
    """The runs' logs, in NATS or in a simulation."""

    @property
    def max_bytes(self) -> int:
        """Of an event's payload."""

    def needs_storing(self, what: str, size_bytes: int) -> bool:
        """Whether a value is too large for an event. Raises TooLarge if it is for the object store too."""

    async def put_value(self, run_id: str, data: bytes) -> bytes:
        """Returns its stand-in. Raises Unavailable."""

    async def get_value(self, value: bytes | Raw) -> bytes:
        """Raises Unavailable or LostObject."""

    def now_ns(self) -> int: ...

    def read(self, run_id: str, start: int) -> AsyncIterator[LogEntry]:
        """Every entry from that sequence on, as of now. Raises Unavailable."""

    async def graph(self, start: wire.Start) -> Graph:
        """Raises Unavailable, or NotFound or InvalidInput for good."""

    def append(
        self, run_id: str, data: bytes, last_seq: int, on_stored: Callable[[int | DagNatsError], None]
    ) -> None:
        """Store an event if the run's log still ends at `last_seq`. Otherwise the outcome is a Conflict."""

    def is_unchanged(self, run_id: str, since_ns: int) -> bool:
        """Whether nothing has been heard of the run since then, and would have been."""


class History:
    def __init__(self, logs: RunLogs, run_id: str, first_seq: int) -> None:
        self.run: Run | None = None
        self.steps = StepIndex()
        self.next_seq = first_seq
        self.seen_seq = 0  # up to here the function has been handed all, by this worker or an earlier one
        self.interrupted_ns = self.started_ns = 0
        self.input = b""  # of the function, once the log is loaded
        self._fetched: tuple[bytes, bytes] | None = None  # the stand-in and value of the entry to index
        self._logs, self._run_id = logs, run_id
        self._bytes_since_checkpoint = 0

    async def load(self) -> None:
        """Read the log to its end, before the function runs."""
        async for log_entry in self._logs.read(self._run_id, self.next_seq):
            await self.fetch(log_entry)
            self.index(log_entry, await self.fold(log_entry))
        if run := self.run:
            given: bytes | Raw = run.input_value
            self.started_ns = parse_time(run.created_at)
            if run.function and run.function.generation:
                given, self.started_ns = run.function.input, run.function.restarted_ns
            self.input = await self._logs.get_value(given)
        self.steps.sort_unclaimed()
        if self.run and self.run.function:
            self.steps.name_counts.update(self.run.function.name_counts)

    async def fetch(self, log_entry: LogEntry) -> None:
        """Read the large result of an entry that will be indexed. It may fail, so it comes before `fold`."""
        event, self._fetched = log_entry.event, None
        if event.payload_ref is not None and event.step_id != functions.STEP_ID:
            stand_in = values.stand_in(event.payload_ref)
            self._fetched = stand_in, await self._logs.get_value(stand_in)

    async def fold(self, log_entry: LogEntry) -> list[actions.Action]:
        if self.run is None:
            self.run = await self._begin(log_entry)
        run = self.run
        self.next_seq = log_entry.seq + 1
        self._bytes_since_checkpoint += len(log_entry.data) if run and run.seq else 0
        if run is None or run.seq >= log_entry.seq or events.is_note(log_entry.event):
            return []
        if cause := unreadable_events.flaw(run, log_entry):
            return unreadable_events.pass_over(run, log_entry, cause)
        return advance(run, log_entry)

    def index(self, log_entry: LogEntry, todo: list[actions.Action]) -> None:
        """Note what the event that was folded last means for the function's steps."""
        run = self.run
        if run is None or run.function is None:
            return
        if run.function.written_seq == log_entry.seq:
            self._index_written(run, log_entry)
        if run.function.interrupted_seq == log_entry.seq:
            self.interrupted_ns = log_entry.time_ns
        for action in todo:
            if type(action) is actions.Notify and action.step_id in run.steps:
                self._index_step(run, action.step_id, log_entry.seq, log_entry.time_ns)

    def checkpoint(self) -> bytes:
        """For a restart. Empty while it would cost more than the events that it saves reading."""
        assert self.run is not None
        data = function_events.checkpoint_of(self.run)
        worth = max(_CHECKPOINT_BYTES_FREE, self._bytes_since_checkpoint)
        return data if len(data) <= min(worth, self._logs.max_bytes // 2) else b""

    async def _begin(self, log_entry: LogEntry) -> Run | None:
        event = log_entry.event
        if start := unreadable_events.checked_start(event):
            return begin(await self._logs.graph(start), log_entry, start)[0]
        if event.type != events.FUNCTION_RESTARTED:
            return None
        run = function_events.read_checkpoint(event)
        run.graph = await self._logs.graph(wire.Start(run.workflow_id, run.revision, rules=run.rules))
        function_calls.attach(run)
        return run

    def _index_written(self, run: Run, log_entry: LogEntry) -> None:
        event = log_entry.event
        if _follows_all_outcomes(event):
            self.seen_seq = log_entry.seq
        if event.type in _RESULTS:
            self._index_call(run, wire.decode(functions.CALL, event.call))
            if event.type == events.FUNCTION_STEP_COMPLETED:
                # Its worker went on without reading the stream's time, so every replay goes by the worker's.
                self._index_step(run, event.step_id, log_entry.seq, parse_time(event.timestamp))
        elif event.type == events.FUNCTION_DECIDED:
            for call in wire.decode(functions.DECISIONS, event.payload).calls:
                self._index_call(run, call)
        elif event.type == events.FUNCTION_RESTARTED:
            self.steps, self.seen_seq = StepIndex(), 0

    def _index_call(self, run: Run, call: functions.Call) -> None:
        if state := run.steps.get(call.id):
            call.step = call.input = wire.ABSENT
            self.steps.on_begun(call).attempt = state.attempts

    def _index_step(self, run: Run, step_id: str, seq: int, time_ns: int) -> None:
        state, step = run.steps.get(step_id), self.steps.by_id.get(step_id)
        if state is None or step is None:
            return
        step.attempt = state.attempts
        if state.status == COMPLETED:
            output = self._fetched[1] if self._fetched and self._fetched[0] == state.output else state.output
            self.steps.on_outcome(step, Outcome(seq, time_ns, output, message_seq=state.message_seq))
        elif state.status == FAILED:
            self.steps.on_outcome(step, Outcome(seq, time_ns, state.output, state.error, state.error_type))
        elif state.status == CANCELLED:
            self.steps.on_withdrawn(step)
        else:
            step.awaits_retry = timer_key(step_id, events.STEP_DUE) in run.timers
            if step.waiter is not None and not step.awaits_retry:
                self.steps.newly_due.append(step)


def _follows_all_outcomes(event: wire.Event) -> bool:
    """Whether its writer's function had been handed all that was in the log."""
    if event.type == events.FUNCTION_SUSPENDED:
        return not wire.decode(functions.SUSPENSION, event.payload).mismatch
    return event.type != events.FUNCTION_RELEASED
