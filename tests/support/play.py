"""Giving a run its events by hand."""

import json

from msgspec import Raw

from dagnats.core.dataflow import run_output
from dagnats.core.graph import Graph
from dagnats.core.state import LogEntry
from dagnats.definition.parsing import parse_definition
from dagnats.protocol import events, timers, wire
from dagnats.protocol.times import MILLISECOND, SECOND
from dagnats.protocol.versions import LATEST_RULES
from tests.simulator.audit import Audit


class Play:
    """A run that is given its events one by one. `last` has the actions of the latest."""

    def __init__(self, *steps, input=None, depth=0, rules=LATEST_RULES, max_value_bytes=0, **settings):
        self.now = 1_800_000_000 * SECOND
        graph = Graph(parse_definition({"name": "flow", "steps": list(steps), **settings}), "1")
        start = wire.Start(
            "flow", "1", Raw(wire.encode(input)), depth=depth, rules=rules, max_value_bytes=max_value_bytes
        )
        self.audit = Audit(graph, LogEntry(1, self.now, wire.Event(events.WORKFLOW_STARTED, "r")), start)
        self.run, self.last = self.audit.run, self.audit.first_actions

    @property
    def out(self):
        return sorted(self.audit.tasks)

    @property
    def output(self):
        return json.loads(run_output(self.run))

    def input_of(self, step_id):
        return json.loads(bytes(self.audit.tasks[step_id].input))

    def asked(self, kind):
        return [action for action in self.last if isinstance(action, kind)]

    def timer(self, action):
        (timer,) = (timer for timer in self.run.timers.values() if timer.action == action)
        return timer

    def apply(self, event, message_id=""):
        self.now = max(self.now + MILLISECOND, event.due_ns)
        self.last = self.audit.apply(LogEntry(self.run.seq + 1, self.now, event, b"", message_id))

    def send(self, kind, step_id="", payload=None, message_id="", **fields):
        self.apply(wire.Event(kind, "r", step_id, payload=Raw(wire.encode(payload)), **fields), message_id)

    def report(self, kind, step_id, payload=None, **fields):
        task = self.audit.tasks[step_id]
        self.send(kind, step_id, payload, attempt_number=task.attempt, iteration=task.iteration, **fields)

    def complete(self, step_id, output=None, **fields):
        self.report(events.STEP_COMPLETED, step_id, output, **fields)

    def fail(self, step_id, failure_type=wire.RETRIABLE):
        self.report(events.STEP_FAILED, step_id, wire.Failure("it broke", failure_type))

    def fire(self, action):
        self.apply(timers.fired(self.timer(action)))


def task(step_id, *parents, **fields):
    return {"id": step_id, "task": "work", "depends_on": list(parents), **fields}


def step(step_id, step_type, *parents, **config):
    return {"id": step_id, "type": step_type, "depends_on": list(parents), "config": config}
