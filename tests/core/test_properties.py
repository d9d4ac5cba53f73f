"""`advance` over random workflows, with events that come twice, late and in any order.

`Audit` checks every turn: stale results change nothing, a run ends once and then holds nothing.
"""

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from msgspec import Raw

from dagnats.core import actions
from dagnats.core.advance import advance, begin
from dagnats.core.graph import Graph
from dagnats.core.state import LogEntry
from dagnats.core.view import view
from dagnats.jetstream.message import Message
from dagnats.protocol import events, gates, names, timers, wire
from dagnats.protocol.times import MILLISECOND, SECOND
from dagnats.protocol.versions import LATEST_RULES
from dagnats.store import snapshots
from tests.simulator.audit import Audit, state_of
from tests.simulator.clients import cancel_with_compensation
from tests.simulator.dice import Dice
from tests.simulator.workflows import random_input, random_result, random_workflow

RUN = "run"
WILD_EVENTS = 60
MAX_EVENTS = 3000

examples = settings(
    max_examples=400,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],  # shrinking a history takes longer than a test may
)


class History:
    """One run. Each action puts the events that could answer it in a bag, from which they are drawn."""

    def __init__(self, dice):
        self.dice = dice
        self.graph = Graph(random_workflow(dice, "flow", ["child"], sources=dice.chance(70)), "1")
        self.start = wire.Start("flow", "1", Raw(random_input(dice)))
        if dice.chance(75):
            self.start.rules, self.start.max_value_bytes = LATEST_RULES, dice.pick(1 << 20, 1 << 20, 30)
        self.log = [LogEntry(1, 1_800_000_000 * SECOND, wire.Event(events.WORKFLOW_STARTED, RUN))]
        self.bag, self.alarms = [], []
        self.audit = Audit(self.graph, self.log[0], self.start, with_model=True)
        self.run = self.audit.run
        self.turns = []  # for each event, its actions and the state after it
        self.answer(self.audit.first_actions)

    def play(self):
        for _ in range(WILD_EVENTS):
            if event := self.wild_event():
                self.apply(event)
        self.apply(wire.Event(events.WORKFLOW_UNPAUSED, RUN))
        while (self.bag or self.alarms) and len(self.log) < MAX_EVENTS:
            self.apply((self.bag or self.alarms).pop(0))
        return self

    def wild_event(self):
        dice = self.dice
        if dice.chance(20):
            return dice.pick(*self.log).event
        if dice.chance(25 if self.run.finished else 1):
            return wire.Event(dice.pick(events.WORKFLOW_RESUMED, events.WORKFLOW_CANCELLED), RUN)
        if self.run.has_corrected_rules and dice.chance(1):
            return _event(events.COMPENSATION_REQUESTED, payload=wire.CompensationRequest(dice.chance(50)))
        if dice.chance(1):
            return cancel_with_compensation(RUN)
        if dice.chance(15 if self.run.paused else 5):
            kind = events.WORKFLOW_UNPAUSED if self.run.paused else events.WORKFLOW_PAUSED
            return (
                _event(kind, payload=wire.ParentPause(len(self.log)))
                if dice.chance(30)
                else wire.Event(kind, RUN)
            )
        source = self.alarms if dice.chance(12) else self.bag
        return source.pop(dice.below(len(source))) if source else None

    def apply(self, event):
        now = max(self.log[-1].time_ns + MILLISECOND, event.due_ns)
        self.log.append(LogEntry(len(self.log) + 1, now, event))
        self.answer(self.audit.apply(self.log[-1]))

    def answer(self, todo):
        self.turns.append((todo, state_of(self.run)))
        for action in todo:
            if isinstance(action, actions.Arm):
                self.alarms.append(timers.fired(action.timer))
            else:
                self.bag += self.answers_to(action)

    def answers_to(self, action):
        dice = self.dice
        match action:
            case actions.Dispatch(task=task):
                # A task that is delivered twice may end in two ways.
                return [each for _ in range(1 + dice.chance(20)) for each in self.reports_on(task)]
            case actions.Append(event=event) if event.run_id == RUN and not events.is_note(event):
                return [event]
            case actions.Acquire(ticket):
                kind = events.SLOT_DENIED if ticket.lock and dice.chance(20) else events.SLOT_GRANTED
                return [_event(kind, ticket.step_id, gates.Verdict(ticket.number))]
            case actions.Wait(waiter) if dice.chance(50):
                if waiter.action == "compensate":
                    return [cancel_with_compensation(RUN)]
                if waiter.action:
                    return [_event(events.WORKFLOW_CANCELLED)]
                return [_event(events.WAIT_MATCHED, waiter.step_id, {"key": 1}, waiter.attempt)]
            case actions.RequestApproval(request) if dice.chance(70):
                kind = dice.pick(events.APPROVAL_GRANTED, events.APPROVAL_REJECTED, events.STEP_FAILED)
                return [_event(kind, request.step_id, {}, request.attempt)]
            case actions.Spawn():
                kind = events.CHILD_FAILED if dice.chance(25) else events.CHILD_COMPLETED
                status = dice.pick("failed", "cancelled", "compensate_failed")
                return [_event(kind, action.step_id, wire.ChildEnded(action.child_run_id, status=status))]
            case actions.Recall():
                return [each for task in action.log_seqs.items() for each in self.answers_to_recall(*task)]
            case actions.ProbeWorker() if dice.chance(50):
                return [_event(events.STEP_RECALLED, action.step_id, action.log_seq)]
        return []

    def answers_to_recall(self, step_id, log_seq):
        recalled = _event(events.STEP_RECALLED, step_id, log_seq)
        missing = _event(events.TASK_MISSING, step_id, wire.MissingTask(log_seq, 100))
        return self.dice.pick([], [recalled], [missing])

    def reports_on(self, task):
        item = names.split_map_item(task.step_id)
        task_type = self.run.graph.nodes[item[0] if item else task.step_id].step.task
        kind, payload = random_result(self.dice, task_type, task, sources=self.run.has_corrected_rules)
        if not task.resumed and self.dice.chance(8):
            kind, payload = events.STEP_PAUSED, wire.Pause(self.dice.pick(0, 100), task.log_seq)
        elif item and kind == events.STEP_COMPLETED:
            kind = self.dice.pick(events.MAP_INSTANCE_COMPLETED, kind)
        reports = [_event(events.STEP_STARTED, task.step_id), _event(kind, task.step_id, payload)]
        for event in reports:
            event.attempt_number, event.iteration, event.worker_id = task.attempt, task.iteration, "w1"
        return reports


def _event(kind, step_id="", payload=None, attempt=0):
    return wire.Event(kind, RUN, step_id, "", Raw(wire.encode(payload)), attempt)


def through_snapshot(run, graph):
    data, headers = snapshots.encode(run)
    restored = snapshots.decode(Message("", "", data, f"NATS/1.0\r\n{headers}\r\n".encode()))
    for planner, steps in restored.fragments.items():
        graph = graph.with_fragment(planner, steps)
    restored.graph = graph
    return restored


@pytest.mark.slow  # the next test checks the same on other histories
@examples
@given(st.randoms(use_true_random=False))
def test_every_run_ends_once_and_frees_all(source):
    history = History(Dice(source)).play()
    assert history.run.finished, view(history.run)


@examples
@given(st.randoms(use_true_random=False))
def test_replay_equals_live_state_from_the_log_and_from_any_snapshot(source):
    history = History(Dice(source)).play()
    assert history.run.finished, view(history.run)
    replayed, todo = begin(history.graph, history.log[0], history.start)
    assert (todo, state_of(replayed)) == history.turns[0]
    for logged, turn in zip(history.log[1:], history.turns[1:], strict=True):
        restored = through_snapshot(replayed, history.graph)
        assert wire.encode(view(restored)) == wire.encode(view(replayed))
        for run in (replayed, restored):
            assert (advance(run, logged), state_of(run)) == turn
