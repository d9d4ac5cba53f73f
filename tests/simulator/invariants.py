"""Checks what reaches the server against a fold of the log that no fault touches."""

from collections import Counter, defaultdict, deque

from dagnats.core import actions
from dagnats.core.advance import read_start
from dagnats.core.graph import NO_GRAPH
from dagnats.core.state import LogEntry
from dagnats.protocol import batches, events, gates, subjects, timers, wire
from dagnats.server.orchestrator.queued_tasks import tasks_in
from dagnats.store import snapshots
from dagnats.store.runs import read_event
from tests.simulator.audit import Audit, Violation, timer_entry
from tests.simulator.function_audit import FunctionAudit
from tests.simulator.streams import is_marker

LOG_IS_TRUTH = "the log is the truth"
NO_GAP = "no event is applied past a gap"
EFFECTS_FIRST = "effects come before the snapshot"
SNAPSHOT_FIRST = "the snapshot comes before the ack"
RESULTS_COUNT_ONCE = "results count once"
RESULT_FIRST = "a task is acked only when its result, its copy or its withdrawal is stored"
NO_TASK_VANISHES = "no task vanishes"
NOTHING_REPEATED = "recovery repeats nothing"
NO_RUN_HANGS = "no run hangs"
NOTHING_LEFT = "memory and buckets follow the open runs"

_BUCKETS_OF_OPEN_RUNS = ("event_waiters", "approval_tokens", "sticky_bindings")


class Invariants:
    def __init__(self, server, graphs, functions):
        self.audits = {}
        self.had_two_owners = False
        self._server, self._graphs, self._functions = server, graphs, functions
        self._states = {}  # by sequence: the snapshot of its run after that event
        self._previous = {}  # by sequence: that of its run's event before
        self._owed = defaultdict(deque)  # by run: actions that no snapshot covers yet, with their sequences
        self._unacked = defaultdict(deque)  # by consumer
        self._covered = defaultdict(int)  # by run: how far its snapshots have come
        self._snapshots = {}  # by run: the latest
        self._tasks = {}  # by message id
        self._task_ids = {}  # their message ids
        self._task_ended_at = {}  # by message id: the sequence of the event after which it was not out
        self._caused_by = {}  # by the message id of a task or note: the sequence of its event
        self._takeovers = {}  # by link and consumer: the end of the log at the time
        self._unreadable = []
        self._dropped = set()  # the sequences of late events of archived runs
        self._written_keys = set()
        self._recalled = set()  # task ids with their log sequences
        for name in (subjects.TASKS, subjects.STICKY):
            server.streams[name].on_deleted = self._on_task_deleted
        self._batched = set()  # the message ids of tasks that were stored in a batch
        self.batch_count = 0
        self._times_stored = Counter()  # by a task's message id
        server.streams[subjects.TASKS].listeners.insert(0, self._on_task_stored)
        server.observers.append(self._on_message)
        server.history.listeners.insert(0, self._on_event)
        server.bucket(snapshots.BUCKET).listeners.append(self._on_snapshot)
        for name in (gates.RUN_TICKETS, gates.TASK_TICKETS, "event_waiters"):
            server.bucket(name).listeners.append(
                lambda stored: self._written_keys.add(stored.message.subject)
            )

    # The fold

    def _on_event(self, stored):
        run_id = stored.message.subject.rpartition(".")[2]
        try:
            event = read_event(run_id, stored.message.data)
        except wire.Unreadable:
            self._unreadable.append(stored.seq)
            return
        logged = LogEntry(stored.seq, stored.time_ns, event, b"", stored.message.header("Nats-Msg-Id"))
        if (audit := self.audits.get(run_id)) and not events.is_note(event):
            self._previous[stored.seq], out = audit.run.seq, dict(audit.tasks)
            if audit.run.function:
                self._functions.on_event(logged, audit)
            todo = audit.apply(logged)
            for step_id, task in out.items():
                if audit.tasks.get(step_id) is not task and (step_id, task.log_seq) not in audit.chained:
                    self._task_ended_at[self._task_ids[task.task_id, task.log_seq]] = stored.seq
        elif not audit and (start := read_start(event)):
            graph = self._graphs.get(start.revision, NO_GRAPH)
            if graph.is_function:
                audit = FunctionAudit(graph, logged, start)
            else:
                audit = Audit(graph, logged, start, with_model=True)
            self.audits[run_id] = audit
            todo = audit.first_actions
        else:
            return
        self._states[stored.seq] = snapshots.encode(audit.run, self._server.max_payload // 2)[0]
        self._unacked[self._consumer_of(run_id)].append((stored.seq, run_id))
        for action in todo:
            self._owed[run_id].append((stored.seq, action))
            if isinstance(action, actions.Dispatch | actions.Append | actions.RequestApproval):
                self._caused_by[action.message_id] = stored.seq
            if isinstance(action, actions.Recall):
                self._recalled.update(
                    (f"{run_id}.{step_id}", seq) for step_id, seq in action.log_seqs.items()
                )
            if isinstance(action, actions.Dispatch):
                self._tasks[action.message_id] = action.task
                self._task_ids[action.task.task_id, action.task.log_seq] = action.message_id

    def _consumer_of(self, run_id):
        return subjects.shard_consumer(subjects.shard_of(run_id, self._server.layout.shards))

    def was_sent(self, task):
        return (task.task_id, task.log_seq) in self._task_ids

    def was_stored_once(self, task):
        times = self._times_stored  # a message with no id is a double
        return not times[""] and times[self._task_ids.get((task.task_id, task.log_seq))] == 1

    # Safety

    def before_advance(self, run, logged):
        if self._last_kept(run.seq) != self._last_kept(self._previous[logged.seq]):
            raise Violation(NO_GAP, f"run {run.run_id} gets event {logged.seq} after {run.seq}")

    def owes_dead_letter(self, run_id, seq):
        return any(at == seq and isinstance(action, actions.DeadLetter) for at, action in self._owed[run_id])

    def drop_late_event(self, run_id, seq):
        self._dropped.add(seq)
        if (seq, run_id) in (unacked := self._unacked[self._consumer_of(run_id)]):
            unacked.remove((seq, run_id))

    def is_state_since(self, run, least_seq):
        state = snapshots.encode(run, self._server.max_payload // 2)[0]
        return run.seq >= self._last_kept(least_seq) and state == self._states[run.seq]

    def _last_kept(self, seq):
        return self._last_kept(self._previous[seq]) if seq in self._dropped else seq

    def _on_snapshot(self, stored):
        if is_marker(stored):
            return
        run = snapshots.decode(stored.message)
        if stored.message.data != self._states.get(run.seq):
            raise Violation(LOG_IS_TRUTH, f"{stored.message.data} is not {self._states.get(run.seq)}")
        earlier, self._snapshots[run.run_id] = self._snapshots.get(run.run_id), stored
        replaces = stored.message.header("Nats-Expected-Last-Subject-Sequence") != "0"
        if replaces and (before := snapshots.decode(earlier.message)) and before.seq > run.seq:
            raise Violation(NOTHING_REPEATED, f"{run.run_id} goes back from event {before.seq} to {run.seq}")
        self._covered[run.run_id] = max(self._covered[run.run_id], run.seq)
        owed = self._owed[run.run_id]
        while owed and owed[0][0] <= run.seq:
            seq, action = owed.popleft()
            if self._is_missing(self.audits[run.run_id], action):
                raise Violation(
                    EFFECTS_FIRST, f"a snapshot of {run.run_id} covers event {seq} but not {action}"
                )

    def _is_missing(self, audit, action):
        """Whether the effect is still needed, and was never stored."""
        streams, run_id = self._server.streams, audit.run.run_id
        logged = self._server.history.first_stored
        match action:
            case actions.Dispatch(task=task):
                queue = streams[subjects.STICKY if action.sticky else subjects.TASKS]
                is_stored = action.message_id in queue.first_stored or action.message_id in self._batched
                return audit.tasks.get(task.step_id) is task and not is_stored
            case actions.Append():
                return action.message_id not in logged
            case actions.RequestApproval(request):
                is_open = request.step_id in audit.approvals
                is_current = is_open and audit.run.steps[request.step_id].attempts == request.attempt
                return is_current and action.message_id not in logged
            case actions.CancelChild() | actions.PauseChild():
                return action.message_id not in logged
            case actions.Spawn():
                is_awaited = audit.children.get(action.step_id) == action.child_run_id
                return is_awaited and action.child_run_id not in self.audits
            case actions.Arm(timer):
                stored = streams[subjects.TIMERS].first_stored
                return timer_entry(timer) in audit.timers and timers.message_id(timer) not in stored
            case actions.Acquire(gates.Ticket(step_id=step_id, number=number)):
                key = f"$KV.{gates.ticket_bucket(step_id)}.{gates.ticket_key(run_id, step_id, number)}"
                return (step_id, number) in audit.tickets and key not in self._written_keys
            case actions.Wait(waiter):
                return (
                    waiter.key in audit.waiters
                    and f"$KV.event_waiters.{waiter.key}" not in self._written_keys
                )
            case actions.DeadLetter():
                return action.message_id not in streams[subjects.DEAD_LETTERS].first_stored
        return False

    def _on_message(self, link, message):
        tokens = message.subject.split(".")
        if tokens[:3] == ["$JS", "ACK", subjects.HISTORY]:
            self.on_ack(tokens[3], int(tokens[5]))
        elif tokens[:2] == ["$JS", "ACK"] and message.data in (b"", b"+ACK"):
            if tokens[2] == subjects.STICKY and tokens[3].endswith("-notices"):  # only the task's headers
                return
            stored = self._server.streams[tokens[2]].messages.get(int(tokens[5]))
            if stored and (task := self._task_lost_with(stored)):
                raise Violation(RESULT_FIRST, f"{link.name} acks {task.task_id} of event {task.log_seq}")
        elif tokens[:4] == ["$JS", "API", "CONSUMER", "RESET"]:
            self._takeovers[link, tokens[5]] = self._server.history.last_seq
        elif (message_id := message.header("Nats-Msg-Id")) in self._tasks:
            if message.data != wire.encode(self._tasks[message_id]):
                raise Violation(LOG_IS_TRUTH, f"{message.data} is not {self._tasks[message_id]}")
            self._check_not_done(link, message_id, self._task_ended_at.get(message_id))
        elif batches.is_subject(message.subject):
            for task in batches.tasks_of(wire.decode(batches.BATCH, message.data)):
                own_id = self._task_ids[task.task_id, task.log_seq]
                if wire.encode(task) != wire.encode(self._tasks[own_id]):
                    raise Violation(LOG_IS_TRUTH, f"{task} is not {self._tasks[own_id]}")
                self._check_not_done(link, own_id, self._task_ended_at.get(own_id))
        elif message_id in self._caused_by:
            self._check_not_done(link, message_id, self._server.history.first_stored.get(message_id))

    def _on_task_deleted(self, stored):
        """A saga takes a task out of its queue before it writes that down."""
        if (task := self._task_lost_with(stored)) and (task.task_id, task.log_seq) not in self._recalled:
            raise Violation(NO_TASK_VANISHES, f"{task.task_id} of event {task.log_seq} is deleted")

    def _task_lost_with(self, stored):
        """The message's task, if its run waits for it and no other message holds it."""
        for task in tasks_in(stored):
            if self.audits[task.run_id].awaited_through(task) and not self._has_copy(task, stored):
                return task
        return None

    def _has_copy(self, task, stored):
        return any(
            (copy.task_id, copy.log_seq) == (task.task_id, task.log_seq)
            for name in (subjects.TASKS, subjects.STICKY)
            for other in self._server.streams[name].messages.values()
            if other is not stored
            for copy in tasks_in(other)
        )

    def _on_task_stored(self, stored):
        self._times_stored[stored.message.header("Nats-Msg-Id")] += 1
        if batches.is_subject(stored.message.subject):
            self.batch_count += 1
            self._batched.update(self._task_ids[task.task_id, task.log_seq] for task in tasks_in(stored))

    def on_ack(self, consumer, acked_seq):
        unacked = self._unacked[consumer]
        while unacked and unacked[0][0] <= acked_seq:
            seq, run_id = unacked.popleft()
            if self._covered[run_id] < seq:
                raise Violation(
                    SNAPSHOT_FIRST, f"event {seq} of {run_id} is acked, and no snapshot covers it"
                )

    def _check_not_done(self, link, message_id, done_at):
        run_id = message_id.partition(".")[0]
        snapshot = self._server.bucket(snapshots.BUCKET).last(
            f"$KV.{snapshots.BUCKET}.{snapshots.key(run_id)}"
        )
        saved = snapshot and not self.had_two_owners and snapshots.decode(snapshot.message)
        if saved and saved.seq >= self._caused_by[message_id]:
            raise Violation(NOTHING_REPEATED, f"{link.name} sends {message_id}, which a snapshot covers")
        takeover = self._takeovers[link, self._consumer_of(run_id)]
        if done_at and done_at <= takeover and done_at not in self._dropped:
            raise Violation(NOTHING_REPEATED, f"{link.name} sends {message_id}, done since event {done_at}")

    # Liveness

    def check_no_timer_is_left(self):
        """Only with no fault: a crash can leave one, which fires in its time and is ignored."""
        if left := [stored.message.data for stored in self._server.streams[subjects.TIMERS].live()]:
            raise Violation(NOTHING_LEFT, f"{left} are left")

    def unfinished(self, run_ids, orchestrator):
        """What keeps the world from being at rest, as a violation."""
        server = self._server
        open_runs = [each for each in run_ids if each not in self.audits]
        open_runs += [run_id for run_id, audit in self.audits.items() if not audit.run.finished]
        if open_runs:
            return Violation(NO_RUN_HANGS, f"{open_runs} have not ended")
        if behind := [name for name, consumer in server.consumers.items() if not consumer.is_acked]:
            return Violation(NO_RUN_HANGS, f"{behind} have events that are not acked")
        letters = server.streams[subjects.DEAD_LETTERS].first_stored
        if lost := [seq for seq in self._unreadable if f"dlq:history:{seq}" not in letters]:
            return Violation(NO_RUN_HANGS, f"the unreadable events {lost} have no dead letter")
        if in_memory := sum(shard.report().runs_in_memory for shard in orchestrator.shards.values()):
            return Violation(NOTHING_LEFT, f"{in_memory} ended runs are in memory")
        # A late write of an old owner can bring back a key. Only a ticket then holds up others.
        buckets = (
            gates.RUN_TICKETS,
            gates.TASK_TICKETS,
            *(() if self.had_two_owners else _BUCKETS_OF_OPEN_RUNS),
        )
        streams = (server.streams[subjects.TASKS], *map(server.bucket, buckets))
        if left := [stored.message.subject for stream in streams for stored in stream.live()]:
            return Violation(NOTHING_LEFT, f"{left} are left")
        return None
