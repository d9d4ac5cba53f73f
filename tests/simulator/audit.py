"""Folds one run's log with `advance`, and tracks by itself what the actions acquire and release."""

import re

from msgspec import structs

from dagnats.core import actions
from dagnats.core.advance import advance, begin
from dagnats.core.graph import NO_GRAPH
from dagnats.core.state import CANCELLED, COMPENSATED, COMPLETED, STEP_ACTIVE, STEP_DONE
from dagnats.core.transition import find_step
from dagnats.protocol import batches, events, names, timers, wire
from tests.simulator.model import Model

_RESULTS = (events.STEP_COMPLETED, events.MAP_INSTANCE_COMPLETED, events.STEP_FAILED, events.STEP_CONTINUE)
_DEADLINES = (events.STEP_FAILED, events.LOOP_TIMEOUT, events.STICKY_DUE)


class Violation(AssertionError):
    def __init__(self, rule, detail):
        super().__init__(f"{rule}: {detail}")
        self.rule = rule


def state_of(run):
    return wire.encode(structs.replace(run, graph=NO_GRAPH))


class Audit:
    def __init__(self, graph, logged, start, *, with_model=False):
        """The model knows only what random workflows hold."""
        self.tasks = {}  # those that are out, by step id
        self.timers, self.tickets, self.waiters, self.approvals = set(), set(), set(), set()
        self.children = {}  # attached ones that have not ended, by step id
        self.timed_out = set()  # the steps whose deadlines passed, and "" for the run's grace period
        self.chained = {}  # by step id and log sequence: the steps that workers went on with
        self.went_on_ns = {}  # by step id: when its worker stored its result and went on
        self.head = None  # the task whose message stands for the chained step that is out
        self._bound = False
        self._ended = self._ended_itself = False
        self._last_sent, self._paused = {}, {}
        self._used_ids = set()
        self._done = {}  # each step's status and output, in order of ending
        self._undone = []
        self.run, self.first_actions = begin(graph, logged, start)
        self._model = Model(self.run, self._fail) if with_model else None
        self._review(self.first_actions)

    @property
    def was_undone_on_request(self):
        return self.run.status == CANCELLED and self._ended_itself

    def apply(self, logged):
        run, event = self.run, _with_iteration(logged)
        is_stale = self._is_stale(event)
        ref = find_step(run, event.step_id)
        was_abandoned = ref and ref.state.abandoned
        before = is_stale and state_of(structs.replace(run, seq=logged.seq))
        was_finished, answered = run.finished, self.tasks.get(event.step_id)
        for each in batches.results_of(event) if event.type == events.MAP_BATCH_COMPLETED else [event]:
            self._apply_event_to_resources(each)
        todo = advance(run, logged)
        if event.type == events.STICKY_DUE and ref and ref.is_item and ref.state.status == CANCELLED:
            self.tasks.pop(event.step_id, None)  # it is in no queue, so a draining map need not withdraw it
        if event.chained:
            self._go_on(answered, logged)
        if run.finished and not was_finished:
            self._ended_itself = event.type not in (events.WORKFLOW_CANCELLED, events.SLOT_DENIED)
        is_reported_late = was_abandoned and [type(each) for each in todo] == [actions.DeadLetter]
        if is_stale and not is_reported_late and (todo or state_of(run) != before):
            self._fail("results count once", f"a stale {event.type} of {event.step_id} had an effect")
        if was_finished and event.type == events.WORKFLOW_RESUMED and (todo or not run.finished):
            self._ended = False
        self._review(todo, event)
        return todo

    def _go_on(self, before, logged):
        """Its worker starts the next step whatever the engine makes of this, so the engine must agree."""
        if not (before and before.chain) and before not in self.chained.values():
            self._fail("a chain is fenced", f"{logged.event.step_id} is in no chain")
        (node,) = self.run.graph.nodes[before.step_id].dependents
        task = wire.Task(f"{before.run_id}.{node.id}", before.run_id, node.id, 1, 0, logged.event.payload)
        task.log_seq, self.head = before.log_seq, before if before.chain else self.head
        if self.run.paused or self.run.unwinding:
            self._fail("a chain is fenced", f"{node.id} starts in a run that was stopped")
        self.tasks[node.id] = self._last_sent[node.id] = self.chained[node.id, task.log_seq] = task
        self.went_on_ns[before.step_id] = logged.time_ns

    def awaited_through(self, task):
        """The task that is out, if this one's message stands for it."""
        out = [self.tasks.get(task.step_id)]
        if self.head and self.head.step_id == task.step_id:
            out += [
                each for each in self.tasks.values() if self.chained.get((each.step_id, task.log_seq)) is each
            ]
        return next((each for each in out if each and each.log_seq == task.log_seq), None)

    def _is_stale(self, event):
        node = self.run.graph.nodes.get(step_of(event.step_id))
        is_result = event.type in _RESULTS and event.attempt_number and not event.due_ns
        ref = find_step(self.run, event.step_id)
        if event.iteration is None and ref and ref.state.iterations and self.run.has_corrected_rules:
            is_result = is_result and event.attempt_number != ref.state.attempts  # it counts between rounds
        if self.run.chain and event.step_id in (self.run.chain.head, self.run.chain.parent):
            return False  # it ends the chain
        return bool(is_result and node and node.step.task and not self._answers_task(event))

    def _answers_task(self, event):
        task = self.tasks.get(event.step_id) or self._paused.get(event.step_id)
        return (
            task and event.attempt_number in (0, task.attempt) and event.iteration in (None, task.iteration)
        )

    def _apply_event_to_resources(self, event):
        """Strike off what the event itself brings to an end."""
        if event.due_ns:
            # At the run's own deadline its tasks get a grace period, which ends with the same event.
            is_overdue = self.run.unwinding and self.run.unwinding.overdue
            if event.type in _DEADLINES or (event.type == events.WORKFLOW_TIMEOUT and is_overdue):
                self.timed_out.add(step_of(event.step_id))
            self.timers = {
                each for each in self.timers if each[1:] != (event.step_id, event.type, event.due_ns)
            }
        elif event.type in (events.CHILD_COMPLETED, events.CHILD_FAILED):
            if self.children.get(event.step_id) == wire.decode(wire.CHILD_ENDED, event.payload).child_run_id:
                del self.children[event.step_id]
        elif event.type == events.STEP_RECALLED:
            if (task := self.tasks.get(event.step_id)) and bytes(event.payload) == b"%d" % task.log_seq:
                self._paused[event.step_id] = self.tasks.pop(event.step_id)
        elif self._answers_task(event):
            task = self.tasks.get(event.step_id)
            if event.type in _RESULTS:
                self.tasks.pop(event.step_id, None)
                self._paused.pop(event.step_id, None)
            elif task and _is_pause_of(task, event):
                self._paused[event.step_id] = self.tasks.pop(event.step_id)

    def _review(self, todo, event=None):
        run = self.run
        for action in todo:
            if isinstance(action, actions.ReportError):
                self._fail("no engine error", repr(action.error))
        self._check_done_steps()
        for action in todo:
            self._book(action)
        self._check_resources()
        if self._model:
            self._model.check(event, todo, [*self.tasks, *self.children])
        if run.finished != self._ended:
            self._fail("a run ends once", f"it is {run.status}, which is not what was announced")
        if run.finished:
            self._check_end()

    def _book(self, action):
        match action:
            case actions.Dispatch(task=task):
                self._use_once(action.message_id)
                self._check_dispatch(task)
                self._paused.pop(task.step_id, None)
                self.tasks[task.step_id] = self._last_sent[task.step_id] = task
            case actions.Withdraw(notice=notice):
                for step_id in self.tasks.keys() & notice.step_ids:
                    if find_step(self.run, step_id).state.on_hold:  # its worker may yet answer
                        self._paused[step_id] = self.tasks[step_id]
                self.tasks = {
                    step_id: task
                    for step_id, task in self.tasks.items()
                    if task.log_seq >= notice.log_seq or not {step_id, step_of(step_id)} & {*notice.step_ids}
                }
            case actions.Arm(timer):
                self._use_once(timers.message_id(timer))
                self.timers.add(timer_entry(timer))
            case actions.Disarm(timer):
                self.timers.discard(timer_entry(timer))
            case actions.Acquire(ticket):
                self._use_once((ticket.step_id, ticket.number))
                self.tickets.add((ticket.step_id, ticket.number))
            case actions.Release(step_id, number):
                self.tickets.discard((step_id, number))
            case actions.Wait(waiter):
                self.waiters.add(waiter.key)
            case actions.StopWaiting(key):
                self.waiters.discard(key)
            case actions.RequestApproval(request):
                self.approvals.add(request.step_id)
            case actions.ClearApproval(step_id):
                self.approvals.discard(step_id)
            case actions.Spawn(detach=False):
                self.children[action.step_id] = action.child_run_id
            case actions.CancelChild(child_id, None):
                self.children = {step_id: each for step_id, each in self.children.items() if each != child_id}
            case actions.Bind(worker_id):
                self._bound = bool(worker_id)
            case actions.Append(event) if event.type == events.COMPENSATE_STEP_COMPLETED:
                self._undone.append(event.step_id)
            case actions.Announce():
                if self._ended:
                    self._fail("a run ends once", "it ended again")
                self._ended = True

    def _use_once(self, name):
        if name in self._used_ids:
            self._fail("ids are not used again", f"the store would drop the second {name}")
        self._used_ids.add(name)

    def _check_dispatch(self, task):
        step_id, earlier = step_of(task.step_id), self._last_sent.get(task.step_id)
        node = self.run.graph.nodes[step_id]
        if task.step_id in self.tasks:
            self._fail("one task a step", f"{task.step_id} has two tasks out")
        if earlier and (task.attempt < earlier.attempt or task.iteration < earlier.iteration):
            self._fail("attempts keep rising", f"{task} follows {earlier}")
        if step_id in self._done or not all(parent in self._done for parent in node.parents):
            self._fail("steps run in order", f"{task.step_id} is done, or its parents are not")

    def _check_done_steps(self):
        ended = []
        for step_id, state in self.run.steps.items():
            outcome = state.status, state.output
            if self._done.get(step_id, outcome) != outcome:
                self._fail("results count once", f"{step_id} was {self._done[step_id]}, and is {outcome}")
            if state.status in STEP_DONE and not self.run.graph.nodes[step_id].is_aux:
                ended.append((step_id, outcome))
        self._done.update(ended)

    def _check_resources(self):
        run = self.run
        if run.tasks_out != len(self.tasks):
            self._fail("tasks are accounted for", f"it counts {run.tasks_out} out, not {list(self.tasks)}")
        if {timer_entry(timer) for timer in run.timers.values()} != self.timers:
            self._fail("timers are accounted for", f"it has {run.timers}, not {self.timers}")
        under_way = [
            step_id
            for step_id, state in run.steps.items()
            if state.status in STEP_ACTIVE and step_id not in run.fragments
        ]
        if run.active != len(under_way):
            self._fail("steps are accounted for", f"it counts {run.active} under way, not {under_way}")
        self._check_max_steps(under_way)

    def _check_max_steps(self, under_way):
        if 0 < self.run.graph.max_steps < len(under_way):
            self._fail("max_steps holds", f"{under_way} are under way")

    def _check_nothing_is_held(self):
        held = [*self.tasks, *self.timers, *self.tickets, *self.waiters, *self.approvals, *self.children]
        if held or self._bound or self.run.active:
            self._fail("an ended run holds nothing", held or "a sticky worker or a step")

    def _check_end(self):
        run, nodes = self.run, self.run.graph.nodes
        self._check_nothing_is_held()
        if run.status == COMPLETED and any(not nodes[each].is_aux for each in nodes.keys() - self._done):
            self._fail("a completed run has done all", f"only {list(self._done)} are done")
        if run.status == COMPENSATED or self.was_undone_on_request:
            to_undo = [
                step_id
                for step_id, (status, _) in self._done.items()
                if status == COMPLETED and nodes[step_id].step.compensate
            ]
            if run.has_corrected_rules:  # a map that did not complete, for the items that did
                to_undo += [
                    step_id
                    for step_id, state in run.steps.items()
                    if state.status != COMPLETED
                    and nodes[step_id].step.compensate
                    and any(item.status == COMPLETED for item in state.items or ())
                ]
            times = [run.steps[step_id].ended_ns for step_id in self._undone]
            if sorted(self._undone) != sorted(to_undo) or times != sorted(times, reverse=True):
                self._fail("a saga undoes all, last first", f"it undid {self._undone} of {to_undo}")

    def _fail(self, rule, detail):
        raise Violation(rule, f"run {self.run.run_id} at event {self.run.seq}: {detail}")


def timer_entry(timer):
    return timers.message_id(timer), timer.step_id, timers.EVENT_OF[timer.action], timer.due_ns


def _with_iteration(logged):
    """A Go worker's continue names its round only in its message id."""
    event = logged.event
    prefix = re.escape(f"{event.run_id}.{event.step_id}.continue.")
    if found := re.fullmatch(prefix + r"(\d+)\.\d+", logged.message_id):
        return structs.replace(event, iteration=int(found[1]))
    return event


def _is_pause_of(task, event):
    return event.type == events.STEP_PAUSED and wire.decode(wire.PAUSE, event.payload).log_seq == task.log_seq


def step_of(unit_id):
    item = names.split_map_item(unit_id)
    return item[0] if item else unit_id
