"""The records that public methods return. `dagnats.client` exports them."""

from msgspec import Struct


class RunSummary(Struct, frozen=True, omit_defaults=True, gc=False):
    """One line of a list of runs. Times are RFC 3339; `completed_at` is empty until the run ends."""

    run_id: str
    workflow_id: str
    status: str
    created_at: str
    completed_at: str = ""
    revision: str = ""
    labels: dict[str, str] = {}

    def __hash__(self) -> int:
        return hash(self.run_id)


class RunPage(Struct, frozen=True):
    """Runs, newest first. `next_cursor` gives the next page, and is empty on the last."""

    runs: list[RunSummary]
    next_cursor: str


class DeadLetter(Struct, frozen=True):
    """`replayable` is false for an event or a task that could not be read."""

    sequence: int
    timestamp: str
    run_id: str
    step_id: str
    task: str
    error: str
    attempts: int
    replayable: bool
