"""Bringing a run into memory, and working out which effects an earlier owner left undone."""

from msgspec import Struct

from dagnats.core import actions
from dagnats.core.state import QUEUED, Run
from dagnats.core.transition import find_step
from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.protocol import events, subjects, timers
from dagnats.runtime.concurrency import map_bounded
from dagnats.server.orchestrator import queued_tasks
from dagnats.server.orchestrator.children import is_awaited, message_to_other_run
from dagnats.server.orchestrator.live_run import LiveRun
from dagnats.server.orchestrator.queued_tasks import belongs_in_queue
from dagnats.server.orchestrator.run_timers import is_open, read_stored
from dagnats.server.telemetry.observer import Observer
from dagnats.store.runs import Cursor, Runs

_READS_AT_ONCE = 32


class Loaded(Struct):
    live: LiveRun
    pending: list[actions.Action]
    is_saved: bool  # its snapshot is up to date
    is_dormant: bool = False  # it has ended, has no snapshot, and is not resumed by this event or a later one


async def load(
    connection: Connection,
    runs: Runs,
    run_id: str,
    seq: int,
    takeover_seq: int,
    *,
    is_first: bool,
    signature: str,
    observer: Observer,
) -> Loaded | None:
    """The run with at least the events before `seq` applied. None if its log has no start.

    `is_first` says that the log has no earlier event of this run. `signature` is that of our snapshots.
    A leader that is cut off cannot make an orphan of the event: it has the log up to `seq`, or this raises.
    """
    cursor = await runs.restore(run_id)
    if cursor.run is not None and cursor.saved_by == signature and not is_first:
        # We evict a run only once it is saved, and have seen every event since.
        return Loaded(LiveRun(cursor.run, cursor.snapshot_seq, 1, cursor.snapshot_revision), [], True)
    if is_first and not 0 < cursor.snapshot_seq < seq:
        cursor.next_seq = max(cursor.next_seq, seq)
    elif is_first:  # the snapshot is of a removed run that had the same id
        cursor = Cursor(run_id, next_seq=seq, snapshot_revision=cursor.snapshot_revision)
    # Without a snapshot to say so, the events before this one are known to be acked, and so done.
    replay = _Replay(runs, cursor, cursor.snapshot_seq + 1 if cursor.snapshot_seq else seq, observer)
    # An oversized run is read from its start, and its snapshot may be ahead of what was delivered.
    through = max(seq, takeover_seq, cursor.snapshot_seq)
    await replay.read(through)
    if cursor.next_seq <= seq:  # the event is removed, or came from a replica that is ahead of the leader
        if await api.last_seq(connection, subjects.HISTORY) < seq:
            raise Unavailable(f"the log's leader does not have event {seq} yet")
        await replay.read(through)
    if cursor.run is None:
        return None
    pending = replay.actions
    if pending and (replay.first_seq < seq or replay.first_seq <= takeover_seq):
        pending = await replay.pending_actions(connection, cursor.run)
    live = LiveRun(cursor.run, cursor.next_seq - 1, replay.event_count, cursor.snapshot_revision)
    live.stored_timers = replay.stored_timers or None
    is_dormant = cursor.run.finished and not (cursor.snapshot_seq or replay.is_resumed)
    return Loaded(live, pending, cursor.run.seq == cursor.snapshot_seq, is_dormant)


class _Replay:
    """The actions of a run's events from `pending_from` on, and the messages that its log has since."""

    def __init__(self, runs: Runs, cursor: Cursor, pending_from: int, observer: Observer) -> None:
        self.actions: list[actions.Action] = []
        self.first_seq = 0  # of the first event that had any
        self.event_count = 0
        self.is_resumed = False
        self.stored_timers: dict[str, int] = {}
        self._runs, self._cursor, self._pending_from = runs, cursor, pending_from
        self._observer = observer
        self._logged_ids: set[str] = set()
        # By run and message id, the sequence of the event that caused the message.
        self._sent_elsewhere: dict[str, dict[str, int]] = {}

    async def read(self, through: int = 0) -> None:
        async for log_entry, todo in self._runs.fold(self._cursor, through):
            self.event_count += 1
            if log_entry.seq >= self._pending_from:
                self._logged_ids.add(log_entry.message_id)
                self.is_resumed |= log_entry.event.type == events.WORKFLOW_RESUMED
                if self._cursor.run is not None and not events.is_note(log_entry.event):
                    self._observer.applied(self._cursor.run, log_entry, todo)
                if todo:
                    self.first_seq = self.first_seq or log_entry.seq
                    self.actions += todo
                for action in todo:
                    if sent := message_to_other_run(self._cursor.run_id, action):
                        self._sent_elsewhere.setdefault(sent[0], {}).setdefault(sent[1], log_entry.seq)

    async def pending_actions(self, connection: Connection, run: Run) -> list[actions.Action]:
        await self.read()
        # The queues before the log: a task leaves its queue only once its result is in the log.
        in_queue: set[tuple[str, int]] = set()
        sent = [each for each in self.actions if isinstance(each, actions.Dispatch)]
        out = {each.subject for each in sent if _is_in_flight(run, each.task.step_id, each.task.log_seq)}
        for subject in sorted(out):
            async for _, task in queued_tasks.queued(connection, subject):
                in_queue.add((task.step_id, task.log_seq))
        await self.read()
        await map_bounded(self._read_other, sorted(self._sent_elsewhere), _READS_AT_ONCE)
        latest = {key: each for each in self.actions if (key := _overwritten_key(each))}
        armed = {timers.message_id(each.timer) for each in self.actions if isinstance(each, actions.Arm)}
        if armed:  # timers are stored ahead of the snapshot, which may never have followed
            self.stored_timers = await read_stored(connection, run.run_id)
        return [
            action
            for action in self.actions
            if latest.get(_overwritten_key(action), action) is action
            and self._is_pending(run, action, in_queue, armed)
        ]

    async def _read_other(self, run_id: str) -> None:
        """No further than needed: a parent's log has the ends of all its other children too."""
        missing = self._sent_elsewhere[run_id]
        async for log_entry in self._runs.events(run_id, min(missing.values())):
            if missing.pop(log_entry.message_id, 0):
                self._logged_ids.add(log_entry.message_id)
            if not missing:
                return

    def _is_pending(
        self, run: Run, action: actions.Action, in_queue: set[tuple[str, int]], armed: set[str]
    ) -> bool:
        match action:
            case actions.Dispatch(task=task):
                key = task.step_id, task.log_seq
                return key not in in_queue and belongs_in_queue(run, *key)
            case actions.Recall():
                return any(_is_in_flight(run, *each) for each in action.log_seqs.items())
            case actions.ProbeWorker():
                return _is_in_flight(run, action.step_id, action.log_seq)
            case actions.ClearCheckpoint(step_id, attempt):  # not once the new call may have saved its own
                state = run.steps[step_id]
                is_unsent = state.status == QUEUED and (step_id, state.task_seq) not in in_queue
                return state.attempts == attempt and is_unsent and self._dispatches(step_id, attempt) < 2
            case (
                actions.Append()
                | actions.CancelChild()
                | actions.PauseChild()
                | actions.RequestApproval()
                | actions.SplitArray()
            ):
                return action.message_id not in self._logged_ids
            case actions.Arm(timer):
                return is_open(run, timer) and timers.message_id(timer) not in self.stored_timers
            case actions.Disarm(timer):
                return (name := timers.message_id(timer)) in self.stored_timers or name not in armed
            case actions.Acquire(ticket):
                ref = find_step(run, ticket.step_id)
                return (ref.state.ticket if ref else run.ticket) == ticket.number
            case actions.Spawn():
                return is_awaited(run, action)
            case actions.Announce():
                return run.finished
        return True

    def _dispatches(self, step_id: str, attempt: int) -> int:
        tasks = (each.task for each in self.actions if isinstance(each, actions.Dispatch))
        return sum((task.step_id, task.attempt) == (step_id, attempt) for task in tasks)


def _is_in_flight(run: Run, step_id: str, log_seq: int) -> bool:
    ref = find_step(run, step_id)
    return ref is not None and ref.state.task_seq == log_seq


def _overwritten_key(action: actions.Action) -> str:
    """Of actions with the same key only the last counts."""
    match action:
        case actions.Wait(waiter):
            return f"waiter {waiter.key}"
        case actions.StopWaiting(key):
            return f"waiter {key}"
        case actions.RequestApproval(request):
            return f"approval {request.step_id}"
        case actions.ClearApproval(step_id):
            return f"approval {step_id}"
        case actions.Notify(_, queue) if queue:
            return "news"
        case actions.Bind() | actions.Announce():
            return type(action).__name__
    return ""
