"""Stands in for the orchestrator and NATS: keeps the logs, calls `advance`, and does what it asks."""

import asyncio
import hashlib
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial

from msgspec import Raw

from dagnats.core import actions
from dagnats.core.advance import advance, begin, read_start
from dagnats.core.graph import Graph
from dagnats.core.state import LogEntry, Run
from dagnats.core.steps.children import child_start
from dagnats.core.transition import find_step
from dagnats.definition.model import Definition
from dagnats.errors import DagNatsError
from dagnats.protocol import events, timers, wire
from dagnats.protocol.times import format_time
from dagnats.protocol.versions import LATEST_RULES
from dagnats.testing.clock import Alarm, Clock
from dagnats.testing.limits import Limits
from dagnats.testing.matching import Matching
from dagnats.testing.tasks import Environment, Tasks

_EVENTS_BETWEEN_YIELDS = 1000


class Stuck(DagNatsError):
    """A simulation cannot go on: a task has no handler, or a run waits for what only the test can give."""


class Engine:
    def __init__(self, now: int) -> None:
        self.clock = Clock(now)
        self.environment = Environment(self.clock, self.append, self._wake)
        self.tasks = Tasks(self.environment)
        self.matching = Matching(self.clock, self.append)
        self.latest: dict[str, Graph] = {}  # by name
        self.runs: dict[str, Run] = {}
        self.logs: defaultdict[str, list[LogEntry]] = defaultdict(list)
        self.responses: dict[str, wire.HttpResponse] = {}
        self.approvals: dict[tuple[str, str], wire.ApprovalRequest] = {}  # by run and step
        self._limits = Limits(self.clock, self.append)
        self.revisions: dict[str, Graph] = {}
        self._timers: dict[str, Alarm] = {}
        self._seq = 0
        self._unapplied: deque[LogEntry] = deque()
        self._changed = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._next_batch: asyncio.Handle | None = None
        self._stopped_by: Exception | None = None

    def register(self, definition: Definition) -> None:
        self.latest[definition.name] = self.graph_of(definition)
        self._limits.register(definition)

    def graph_of(self, definition: Definition) -> Graph:
        revision = hashlib.sha256(wire.encode(definition)).hexdigest()[:32]
        return self.revisions.get(revision) or self.revisions.setdefault(
            revision, Graph(definition, revision)
        )

    def start(self, run_id: str, start: wire.Start) -> None:
        start.rules = LATEST_RULES
        self.append(wire.Event(events.WORKFLOW_STARTED, run_id, payload=Raw(wire.encode(start))))

    def append(self, event: wire.Event) -> None:
        self._seq += 1
        event.timestamp = format_time(self.clock.now)
        log_entry = LogEntry(self._seq, self.clock.now, event)
        self.logs[event.run_id].append(log_entry)
        if not events.is_note(event):
            self._unapplied.append(log_entry)
            self._schedule()

    async def catch_up(self) -> None:
        """Wait until the events that were written so far have been applied."""
        seq = self._seq
        await self._until(lambda: not self._unapplied or self._unapplied[0].seq > seq)

    async def run_until_idle(self) -> None:
        await self.run_until(self.clock.now, demand_handlers=False)

    async def run_until(
        self, limit: int | None, done: Callable[[], bool] = lambda: False, *, demand_handlers: bool = True
    ) -> None:
        """Work until `done`, or up to the instant `limit`. Time moves only while nothing else does."""
        while True:
            await self._until(lambda: not self._unapplied and (done() or not self.tasks.busy))
            if done():
                return
            if demand_handlers and (local := self.tasks.unserved):
                raise Stuck(
                    f"step {local.task.step_id} of {local.task.workflow_name} needs a handler for "
                    f"{local.queue}: give its worker to the simulation, or replace the task"
                )
            due = self.clock.next_due()
            if due is None or (limit is not None and due > limit):
                break
            self.clock.move_to(due)
        if limit is not None:
            self.clock.move_to(limit)

    async def close(self) -> None:
        self._stopped_by = DagNatsError("the simulation has ended: use it inside its `async with` block")
        self._wake()
        await self.tasks.close()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while True:
            if self._stopped_by:
                raise self._stopped_by
            if condition():
                return
            await self._changed.wait()

    def _wake(self) -> None:
        self._changed.set()
        self._changed.clear()

    def _schedule(self) -> None:
        self._next_batch = self._next_batch or self._loop.call_soon(self._apply_batch)

    def _apply_batch(self) -> None:
        self._next_batch = None
        if self._stopped_by:
            return
        try:
            for _ in range(min(len(self._unapplied), _EVENTS_BETWEEN_YIELDS)):
                self._apply(self._unapplied.popleft())
            self._limits.decide()
        except Exception as error:  # the loop would only log it, and the test would hang
            self._stopped_by = error
        if self._unapplied:
            self._schedule()
        self._wake()

    def _apply(self, log_entry: LogEntry) -> None:
        if start := read_start(log_entry.event):
            run, asked = begin(self.revisions[start.revision], log_entry, start)
            self.runs[run.run_id] = run
        elif known := self.runs.get(log_entry.event.run_id):
            run, asked = known, advance(known, log_entry)
        else:
            return  # the cancellation of a child that could not start
        for action in asked:
            self._perform(run, action)

    def _perform(self, run: Run, action: actions.Action) -> None:
        match action:
            case actions.Dispatch(task=task):
                ref = find_step(run, task.step_id)
                assert ref
                self.tasks.dispatch(task, ref.node.step.task, ref.node.queue)
            case actions.Append(event=event):
                self.append(event)
            case actions.Arm(timer=timer):
                fire = partial(self.append, timers.fired(timer))
                self._timers[timers.message_id(timer)] = self.clock.call_at(timer.due_ns, fire)
            case actions.Disarm(timer=timer):
                self._timers.pop(timers.message_id(timer)).cancel()
            case actions.Acquire(ticket=ticket):
                self._limits.acquire(ticket)
            case actions.Release(step_id=step_id, number=number):
                self._limits.release(run.run_id, step_id, number)
            case actions.Wait(waiter=waiter):
                self.matching.wait(waiter)
            case actions.StopWaiting(key=key):
                self.matching.stop_waiting(key)
            case actions.Withdraw(notice=notice):
                self.tasks.withdraw(notice)
            case actions.Recall(log_seqs=log_seqs):
                for step_id in self.tasks.recall(run.run_id, log_seqs):
                    log_seq = Raw(b"%d" % log_seqs[step_id])
                    self.append(wire.Event(events.STEP_RECALLED, run.run_id, step_id, "", log_seq))
            case actions.Notify():
                self.tasks.notify(run.run_id)
            case actions.ClearCheckpoint(step_id=step_id):
                self.environment.of(run.run_id).checkpoints.pop(step_id, None)
            case actions.ReportError(error=error):
                raise error
            case actions.Spawn():
                self._spawn(run, action)
            case actions.CancelChild() | actions.PauseChild():
                request = Raw(wire.encode(action.payload)) if action.payload else wire.ABSENT
                self.append(wire.Event(action.event_type, action.child_run_id, payload=request))
            case actions.RequestApproval(request=request):
                self.approvals[run.run_id, request.step_id] = request
                payload = Raw(wire.encode(request))
                self.append(wire.Event(events.APPROVAL_REQUESTED, run.run_id, request.step_id, "", payload))
            case actions.ClearApproval(step_id=step_id):
                self.approvals.pop((run.run_id, step_id), None)
            case actions.Respond(response=response):
                self.responses.setdefault(run.run_id, response)
            case actions.Announce():
                run_data = self.environment.of(run.run_id)
                run_data.checkpoints.clear()
                run_data.signals.clear()
            # The rest are for sticky workers, or keep records for readers outside the process.

    def _spawn(self, parent: Run, spawn: actions.Spawn) -> None:
        def tell_parent(kind: str, ended: wire.ChildEnded) -> None:
            self.append(wire.Event(kind, parent.run_id, spawn.step_id, "", Raw(wire.encode(ended))))

        child_id, graph = spawn.child_run_id, self.latest.get(spawn.workflow)
        if graph is None:
            error = f"workflow {spawn.workflow!r} not found"
            tell_parent(events.CHILD_FAILED, wire.ChildEnded(child_id, spawn.step_id, error))
            return
        self.start(child_id, child_start(parent, spawn, graph.revision))
        if spawn.detach:
            output = Raw(wire.encode({"child_run_id": child_id}))
            tell_parent(events.CHILD_COMPLETED, wire.ChildEnded(child_id, spawn.step_id, "", output))
