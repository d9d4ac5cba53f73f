import itertools

from dagnats.protocol.times import SECOND
from tests.chaos.history import Accepted, Event, History, RunRecord
from tests.chaos.workflows import FLOWS


class Log:
    """Builds a sound history, with a second between events."""

    def __init__(self):
        self.history, self._seqs = History([], [], copies={"EVENTS": 3}), itertools.count(1)

    def start(self, workflow):
        n, flow = len(self.history.runs), FLOWS[workflow]
        run = RunRecord(f"r{n}", status=flow.status, output=flow.output(n))
        self.history.runs.append(run)
        self.history.accepted.append(Accepted(workflow, n, run.id))
        self.add(run, "workflow.started", payload={"workflow": workflow, "input": {"n": n}})
        return run

    def add(self, run, type, step_id="", **fields):
        seq = next(self._seqs)
        run.events.append(Event(seq, seq * SECOND, type, step_id, **fields))

    def finish(self, run):
        self.add(run, "step.completed", "a")
        self.add(run, "workflow.completed" if run.status == "completed" else "workflow.failed")
        return run
