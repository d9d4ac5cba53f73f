"""Counts as plain integers: cheap to keep, to send and to add up."""

from bisect import bisect_left
from typing import Final

from msgspec import Struct, field

from dagnats.protocol.times import SECOND

MAX_WORKFLOWS: Final = 100
OTHER_WORKFLOWS: Final = "(other)"  # no workflow can have this name

# Stored counts are by position, so other bounds need another key.
BOUNDS: Final = (
    0.001,
    0.0025,
    0.005,
    0.01,
    0.025,
    0.05,
    0.1,
    0.25,
    0.5,
    1,
    2.5,
    5,
    10,
    30,
    60,
    300,
    1800,
    3600,
)
BOUNDS_NS: Final = tuple(round(bound * SECOND) for bound in BOUNDS)


class Durations(Struct, gc=False):
    counts: list[int] = field(default_factory=lambda: [0] * (len(BOUNDS) + 1))  # the last has no bound
    sum_seconds: float = 0.0

    def observe(self, nanoseconds: int) -> None:
        self.counts[bisect_left(BOUNDS_NS, nanoseconds)] += 1
        if nanoseconds > 0:
            self.sum_seconds += nanoseconds / SECOND

    def add(self, other: "Durations") -> None:
        self.counts = [ours + theirs for ours, theirs in zip(self.counts, other.counts, strict=True)]
        self.sum_seconds += other.sum_seconds


class WorkflowCounters(Struct, gc=False):
    runs_started: int = 0
    runs_ended: dict[str, int] = {}  # by status
    steps_completed: int = 0
    steps_failed: int = 0
    attempts_failed: int = 0
    run_time: Durations = field(default_factory=Durations)
    step_time: Durations = field(default_factory=Durations)

    def add(self, other: "WorkflowCounters") -> None:
        self.runs_started += other.runs_started
        for status, count in other.runs_ended.items():
            self.runs_ended[status] = self.runs_ended.get(status, 0) + count
        self.steps_completed += other.steps_completed
        self.steps_failed += other.steps_failed
        self.attempts_failed += other.attempts_failed
        self.run_time.add(other.run_time)
        self.step_time.add(other.step_time)


class Counters(Struct, gc=False):
    events: int = 0
    workflows: dict[str, WorkflowCounters] = {}
    timer_lateness: Durations = field(default_factory=Durations)

    def of(self, workflow: str) -> WorkflowCounters:
        if workflow not in self.workflows:
            named = len(self.workflows) - (OTHER_WORKFLOWS in self.workflows)
            if named >= MAX_WORKFLOWS or not workflow:
                workflow = OTHER_WORKFLOWS
            if workflow not in self.workflows:
                self.workflows[workflow] = WorkflowCounters()
        return self.workflows[workflow]

    def add(self, other: "Counters") -> None:
        self.events += other.events
        self.timer_lateness.add(other.timer_lateness)
        for workflow, counts in other.workflows.items():
            self.of(workflow).add(counts)

    def take(self) -> "Counters":
        """All that was counted so far. These counters start again from nothing."""
        taken = Counters(self.events, self.workflows, self.timer_lateness)
        self.events, self.workflows, self.timer_lateness = 0, {}, Durations()
        return taken


# What this process has counted and not yet offered for storing.
COUNTED: Final = Counters()
