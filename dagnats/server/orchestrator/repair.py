"""Makes the store agree with one run's log, trusting neither its snapshot nor that a confirmed write lasted.

The run's owner does this while it buffers the run's events. So only workers and the timer process move
meanwhile, and each of them writes to the log before it removes anything.
"""

import contextlib
from collections import Counter
from collections.abc import Iterator

from msgspec import structs

from dagnats.core import actions
from dagnats.core.state import RUNNING, Run
from dagnats.core.transition import find_step
from dagnats.errors import TooLarge
from dagnats.jetstream import api
from dagnats.jetstream.kv import Entry
from dagnats.jetstream.message import Stored, header_lines, id_header
from dagnats.protocol import batches, events, gates, names, subjects, timers, wire
from dagnats.protocol.repair import RepairRequest, RepairResult
from dagnats.server.orchestrator import approvals
from dagnats.server.orchestrator.children import Children, is_awaited, message_to_other_run
from dagnats.server.orchestrator.effects import Effects, release_ticket
from dagnats.server.orchestrator.live_run import LiveRun
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.server.orchestrator.queued_tasks import belongs_in_queue, stream_of, tasks_in
from dagnats.server.orchestrator.run_timers import is_open
from dagnats.store import snapshots
from dagnats.store.archive import Archive
from dagnats.store.log_positions import last_entry
from dagnats.store.objects import LostObject
from dagnats.store.runs import Cursor, Runs


class ExpectedState:
    """Events read before `mark_applied` were acted on. Later ones can still show what is not wanted."""

    def __init__(self, runs: Runs, run_id: str) -> None:
        self.cursor = Cursor(run_id)
        self.logged_ids: set[str] = set()
        self.approval_notes: dict[str, bytes] = {}  # their payloads, by message id
        self.dead_letters: list[tuple[int, actions.DeadLetter]] = []  # with their times
        self.is_being_removed = False
        self.caused_at: dict[tuple[str, str], int] = {}  # for each message to another run, a sequence
        self._runs = runs
        self._actions: list[actions.Action] = []
        self._applied_count = 0
        self._dead_letters_read: list[tuple[int, actions.DeadLetter]] = []
        self._tasks: set[tuple[str, int]] = set()
        # For each ticket, waiter and approval, the index in `_actions` of its latest action.
        self._last: dict[object, int] = {}

    async def read(self, through: int = 0) -> None:
        async for log_entry, todo in self._runs.fold(self.cursor, through):
            self.logged_ids.add(log_entry.message_id)
            if log_entry.event.type == events.APPROVAL_REQUESTED:
                self.approval_notes[log_entry.message_id] = bytes(log_entry.event.payload)
            self.is_being_removed |= log_entry.event.type == events.WORKFLOW_REMOVED
            for action in todo:
                if isinstance(action, actions.Dispatch):
                    self._tasks.add((action.task.step_id, action.task.log_seq))
                elif isinstance(action, actions.DeadLetter):
                    self._dead_letters_read.append((log_entry.time_ns, action))
                elif key := _key(action):
                    self._last[key] = len(self._actions)
                elif sent := message_to_other_run(self.cursor.run_id, action):
                    self.caused_at.setdefault(sent, log_entry.seq)
                self._actions.append(action)

    def mark_applied(self) -> None:
        """The events that have been read were acted on."""
        self._applied_count, self.dead_letters = len(self._actions), list(self._dead_letters_read)

    def in_effect(self) -> Iterator[actions.Action]:
        """The applied actions whose effect should still be there."""
        for place, action in enumerate(self._actions[: self._applied_count]):
            is_latest = self._last.get(_key(action), place) == place
            if is_latest and self.cursor.run and _is_in_effect(self.cursor.run, action):
                yield action

    def knows_task(self, step_id: str, log_seq: int) -> bool:
        return (step_id, log_seq) in self._tasks

    def allows_ticket(self, step_id: str, number: int) -> bool:
        return self._allows(("ticket", step_id, number))

    def allows_waiter(self, key: str) -> bool:
        return self._allows(("waiter", key))

    def _allows(self, key: object) -> bool:
        place = self._last.get(key)
        return place is not None and (
            place >= self._applied_count or isinstance(self._actions[place], actions.Acquire | actions.Wait)
        )


def _key(action: actions.Action) -> object:
    match action:
        case actions.Acquire(ticket):
            return "ticket", ticket.step_id, ticket.number
        case actions.Release(step_id, number):
            return "ticket", step_id, number
        case actions.Wait(waiter):
            return "waiter", waiter.key
        case actions.StopWaiting(key):
            return "waiter", key
        case actions.RequestApproval(request):
            return "approval", request.step_id
        case actions.ClearApproval(step_id):
            return "approval", step_id
    return None


def _is_in_effect(run: Run, action: actions.Action) -> bool:
    match action:
        case actions.Dispatch(task=task):
            return belongs_in_queue(run, task.step_id, task.log_seq)
        case actions.Arm(timer):
            return is_open(run, timer)
        case actions.Spawn():
            return is_awaited(run, action)
    return isinstance(
        action,
        actions.Acquire
        | actions.Wait
        | actions.RequestApproval
        | actions.Append
        | actions.SplitArray
        | actions.CancelChild
        | actions.PauseChild,
    )


class RunRepair:
    def __init__(
        self, outbox: Outbox, runs: Runs, effects: Effects, children: Children, repair_request: RepairRequest
    ) -> None:
        self._outbox, self._runs, self._effects, self._children = outbox, runs, effects, children
        self._request, self._run_id = repair_request, repair_request.run_id
        self._expected = ExpectedState(runs, repair_request.run_id)
        self._repaired: Counter[str] = Counter()
        self._relatives: list[str] = []
        self._tasks: dict[tuple[str, int], list[Stored]] = {}  # in the queues, by step id and `log_seq`
        self._timers: set[str] = set()
        self._chain_seq = 0  # of the head of a chain, if its queue was read

    async def run(self, applied_seq: int) -> RepairResult:
        """The events up to `applied_seq` were acted on. Raises Unavailable or Conflict."""
        expected, bucket = self._expected, self._outbox.bucket(snapshots.BUCKET)
        stored = await bucket.latest(snapshots.key(self._run_id))
        snapshot = await self._read_applied(stored, applied_seq)
        await self._read_queues()
        await expected.read()
        run = expected.cursor.run
        if expected.is_being_removed or (run and not await self._has_log_since(run.first_seq)):
            return RepairResult()
        # First, since workers drop the tasks of a run whose snapshot says that it has ended.
        revision, present = (stored.revision, not stored.deleted) if stored else (0, False)
        if snapshot is None and present:
            await bucket.delete(snapshots.key(self._run_id), expect=revision)
            self._repaired["snapshots"] += 1
        elif snapshot is not None and not _holds(stored, snapshot[0]):
            await bucket.put(snapshots.key(self._run_id), snapshot[0], expect=revision, headers=snapshot[1])
            self._repaired["snapshots"] += 1
        await self._remove_orphans()
        if run is not None:
            await self._restore_all(run)
        if self._repaired:
            self._tell_workers_to_forget()
        await self._outbox.flush()
        return RepairResult(mended=dict(self._repaired), relatives=self._relatives)

    async def _read_applied(self, stored: Entry | None, applied_seq: int) -> tuple[bytes, str] | None:
        """Read the events that were acted on, and return the snapshot that they make."""
        if applied_seq:
            await self._expected.read(applied_seq)
        self._expected.mark_applied()
        snapshot = self._encode()
        saved = snapshots.decode(stored.message) if stored else None
        if saved and saved.seq > applied_seq:  # recovery reads ahead, so it may yet be sound
            await self._expected.read(saved.seq)
            if (further := self._encode()) and _holds(stored, further[0]):
                self._expected.mark_applied()
                return further
        return snapshot

    def _encode(self) -> tuple[bytes, str] | None:
        run = self._expected.cursor.run
        return snapshots.encode(run, self._outbox.connection.max_payload // 2) if run else None

    async def _read_queues(self) -> None:
        in_effect = list(self._expected.in_effect())
        wanted = {each.subject for each in in_effect if isinstance(each, actions.Dispatch)}
        if (run := self._expected.cursor.run) and run.chain:
            self._chain_seq = run.chain.log_seq
            wanted.add(subjects.task(run.graph.nodes[run.chain.head].queue, run.run_id))
        wanted |= {batches.subject_beside(each) for each in wanted if stream_of(each) == subjects.TASKS}
        # Batches first: an item leaves its batch only once it is stored alone.
        for subject in sorted(
            wanted | self._request.task_subjects, key=lambda s: (not batches.is_subject(s), s)
        ):
            async for stored in api.read_fresh(self._outbox.connection, stream_of(subject), subject):
                for task in tasks_in(stored):
                    if task.log_seq and task.run_id == self._run_id:  # or it is not the engine's
                        stored.message.data = b""
                        self._tasks.setdefault((task.step_id, task.log_seq), []).append(stored)
        if any(isinstance(each, actions.Arm) for each in in_effect):
            async for stored in api.read_fresh(
                self._outbox.connection, subjects.TIMERS, f"sleep.{self._run_id}.>"
            ):
                with contextlib.suppress(wire.Unreadable):
                    self._timers.add(timers.message_id(wire.decode(wire.TIMER, stored.message.data)))

    async def _has_log_since(self, first_seq: int) -> bool:
        """False if the run was removed while it was read, so that only a part of it was seen."""
        first = await api.get_message(self._outbox.connection, subjects.HISTORY, seq=first_seq)
        return first is not None or await self._outbox.store.shared(Archive).has(self._run_id)

    async def _remove_orphans(self) -> None:
        """What came of events that the log no longer has, and what it has released."""
        outbox, expected = self._outbox, self._expected
        for identity, copies in self._tasks.items():
            for stored in () if expected.knows_task(*identity) else copies:
                await api.remove_message(outbox.connection, stream_of(stored.message.subject), stored.seq)
                self._repaired["tasks"] += 1
        for step_id, number in sorted(self._request.tickets):
            if not expected.allows_ticket(step_id, number) and await self._has_ticket(step_id, number):
                release_ticket(outbox, self._run_id, step_id, number)
                self._repaired["tickets"] += 1
        for key in sorted(self._request.waiter_keys):
            if not expected.allows_waiter(key) and await outbox.bucket(subjects.WAITERS).get(key):
                outbox.write_key(subjects.WAITERS, key, None)
                self._repaired["waiters"] += 1

    async def _restore_all(self, run: Run) -> None:
        if run.parent_run_id and not run.finished:
            self._relatives.append(run.parent_run_id)
        for action in self._expected.in_effect():
            with contextlib.suppress(TooLarge):  # it never was stored
                if kind := await self._restore(run, action):
                    self._repaired[kind] += 1
        if (
            (chain := run.chain)
            and chain.log_seq == self._chain_seq
            and (chain.head, chain.log_seq) not in self._tasks
            and not self._request.spare_running
        ):
            left = self._outbox.event(events.CHAIN_LEFT, run.run_id, chain.step)
            self._outbox.append(left, f"{run.run_id}.{chain.step}.{left.type}.{names.new_id()}")
            self._repaired["tasks"] += 1
        for time_ns, letter in self._expected.dead_letters:
            subject = subjects.dead_letter(self._run_id, letter.task.step_id)
            if time_ns > self._request.last_dead_letter_ns:
                last = await api.get_message(
                    self._outbox.connection, subjects.DEAD_LETTERS, last_by_subj=subject
                )
                attempts = last.message.header("Dagnats-Dlq-Attempts") if last else ""
                if not attempts.isdecimal() or int(attempts) < letter.task.attempt:
                    self._effects.perform(LiveRun(run, run.seq), [letter])
                    self._repaired["dead_letters"] += 1

    async def _restore(self, run: Run, action: actions.Action) -> str:
        """Do it again if its effect is gone, and then name the kind of thing that was."""
        outbox = self._outbox
        match action:
            case actions.Dispatch(task=task) if (task.step_id, task.log_seq) not in self._tasks:
                ref = find_step(run, task.step_id)
                if self._request.spare_running and ref and ref.state.status == RUNNING:
                    return ""
                if not self._repaired["tasks"]:
                    self._tell_workers_to_forget()
                if action.indirect:
                    try:
                        task = await self._effects.large_values.task_to_send(action)
                    except LostObject as error:
                        outbox.fail_step(run.run_id, task.step_id, task.attempt, str(error))
                        return "tasks"
                if action.sticky:  # a worker that has restarted too looks for its checkpoint
                    task = structs.replace(task, resumed=True)
                trace = {"traceparent": run.trace_parent, "tracestate": run.trace_state}
                headers = _unused_id(action.message_id) + header_lines(trace)
                outbox.publisher.send(action.subject, wire.encode(task), headers)
                return "tasks"
            case actions.Arm(timer) if timers.message_id(timer) not in self._timers:
                subject = subjects.timer(timer.run_id, timer.step_id)
                outbox.publisher.send(subject, wire.encode(timer), _unused_id(timers.message_id(timer)))
                return "timers"
            case actions.Acquire(ticket) if not await self._has_ticket(ticket.step_id, ticket.number):
                # On no condition, since a release that the log has lost leaves its marker.
                key = gates.ticket_key(ticket.run_id, ticket.step_id, ticket.number)
                outbox.write_key(gates.ticket_bucket(ticket.step_id), key, wire.encode(ticket))
                return "tickets"
            case actions.Wait(waiter):
                entry = await outbox.bucket(subjects.WAITERS).get(waiter.key)
                if not _holds(entry, wire.encode(waiter)):
                    outbox.write_key(subjects.WAITERS, waiter.key, wire.encode(waiter))
                    return "waiters"
            case actions.RequestApproval() if await self._restore_approval(action):
                return "approvals"
            case actions.Append(event) if await self._lacks(event.run_id, action.message_id):
                self._effects.perform(LiveRun(run, run.seq), [action])
                return "events"
            case actions.SplitArray() if await self._lacks(run.run_id, action.message_id):
                self._effects.perform(LiveRun(run, run.seq), [action])
                return "events"
            case actions.CancelChild(child) | actions.PauseChild(child) if await self._lacks(
                child, action.message_id
            ):
                await self._children.tell(action)
                return "events"
            case actions.Spawn():
                # A detached child's step is active only until it is told of the start.
                self._relatives.append(action.child_run_id)
                if action.detach or not await self._runs.has_start(action.child_run_id):
                    await self._children.start(run, action)
                    return "children"
        return ""

    async def _has_ticket(self, step_id: str, number: int) -> bool:
        bucket = self._outbox.bucket(gates.ticket_bucket(step_id))
        return await bucket.get(gates.ticket_key(self._run_id, step_id, number)) is not None

    async def _restore_approval(self, action: actions.RequestApproval) -> bool:
        note = self._expected.approval_notes.get(action.message_id)
        if not note:
            await approvals.request(self._outbox, action)
            return True
        return await approvals.keep_token(self._outbox, wire.decode(wire.APPROVAL_REQUEST, note))

    async def _lacks(self, run_id: str, message_id: str) -> bool:
        """A run that has no log lacks nothing: it was removed."""
        if run_id == self._run_id:
            return message_id not in self._expected.logged_ids
        # Not the whole log: a parent's has the ends of all its other children too.
        async for log_entry in self._runs.events(run_id, self._expected.caused_at[run_id, message_id]):
            if log_entry.message_id == message_id:
                return False
        return names.is_token(run_id) and await last_entry(self._outbox.store, run_id) is not None

    def _tell_workers_to_forget(self) -> None:
        self._outbox.connection.publish(
            subjects.WITHDRAWALS, wire.encode(wire.Withdrawal(self._run_id, [], 0))
        )


def _holds(entry: Entry | None, value: bytes) -> bool:
    return entry is not None and entry.value == value


def _unused_id(message_id: str) -> str:
    """The stream may remember the id of a message that it no longer has."""
    return id_header(f"{message_id}#{names.new_id()}")
