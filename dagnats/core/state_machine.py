"""Every way in which the status of a run or a step changes. The manual's diagrams are drawn from here.

Nothing else assigns a status. A change that the table lacks is a fault of the engine, and fails its run.
"""

from typing import Final

from msgspec import Struct

from dagnats.core.state import (
    CANCELLED,
    COMPENSATE_FAILED,
    COMPENSATED,
    COMPLETED,
    FAILED,
    PENDING,
    QUEUED,
    RECOVERED,
    RUNNING,
    SKIPPED,
    Run,
    StepState,
)


class Edge(Struct, frozen=True):
    sources: tuple[str, ...]
    target: str
    cause: str

    def follow(self, subject: Run | StepState) -> None:
        if subject.status not in self.sources:
            raise AssertionError(f"{subject.status} cannot become {self.target}: {self.cause}")
        subject.status = self.target


class RunEdges:
    ADMIT: Final = Edge((PENDING,), RUNNING, "its limits admit it")
    COMPLETE: Final = Edge((RUNNING,), COMPLETED, "all steps are done")
    FAIL: Final = Edge((PENDING, RUNNING), FAILED, "it fails, or times out")
    CANCEL: Final = Edge((PENDING, RUNNING), CANCELLED, "it is cancelled")
    COMPENSATE: Final = Edge((RUNNING,), COMPENSATED, "it fails, and is undone")
    FAIL_TO_COMPENSATE: Final = Edge((RUNNING,), COMPENSATE_FAILED, "a compensator or handler fails")
    RESUME: Final = Edge((FAILED,), PENDING, "it is resumed")

    ENDINGS: Final = {edge.target: edge for edge in (COMPLETE, FAIL, CANCEL, COMPENSATE, FAIL_TO_COMPENSATE)}


class StepEdges:
    """Map items follow them too. A step leaves `failed` or `cancelled` when its run is resumed."""

    HOLD: Final = Edge((PENDING, FAILED, CANCELLED), PENDING, "it waits for a place")
    SKIP: Final = Edge((PENDING, FAILED), SKIPPED, "it is skipped")
    START: Final = Edge((PENDING, FAILED, CANCELLED), RUNNING, "it starts")
    CALL_AGAIN: Final = Edge((COMPLETED,), RUNNING, "a shared handler serves another step")
    QUEUE: Final = Edge((RUNNING, QUEUED), QUEUED, "its task is due")
    TAKE: Final = Edge((QUEUED, RUNNING), RUNNING, "a worker takes its task")
    WAIT: Final = Edge((QUEUED, RUNNING), RUNNING, "it waits for a retry, a round or its plan")
    COMPLETE: Final = Edge((QUEUED, RUNNING), COMPLETED, "it has an output")
    COMPLETE_PLAN: Final = Edge((RUNNING, CANCELLED), COMPLETED, "its planned steps are done")
    FAIL: Final = Edge((QUEUED, RUNNING), FAILED, "it fails for good")
    REFUSE_INPUT: Final = Edge((PENDING, FAILED, CANCELLED), FAILED, "its input cannot be made")
    CANCEL: Final = Edge((QUEUED, RUNNING), CANCELLED, "it is no longer wanted")
    REOPEN: Final = Edge((COMPLETED, FAILED), CANCELLED, "its function does without the outcome")
    RECOVER: Final = Edge((FAILED,), RECOVERED, "its on_failure step completes")
