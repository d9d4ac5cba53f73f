"""Judges the steps of a workflow function: none that is stored runs again, and the run has one history."""

from collections import Counter
from collections.abc import Iterator

from dagnats.protocol import events
from tests.chaos.history import Event, RunRecord
from tests.chaos.ledger import StepRun


def replay_faults(run: RunRecord, step_runs: list[StepRun]) -> Iterator[str]:
    """It goes by turns and not by time, since a worker that thaws may begin a step of a turn that is over."""
    results: dict[str, Event] = {}
    for event in run.events:
        if event.type == events.FUNCTION_STEP_COMPLETED and results.setdefault(event.step_id, event) != event:
            yield f"stored two results of {event.step_id}"
    for (step_id, _, turn), count in Counter((s.step_id, s.attempt, s.turn) for s in step_runs).items():
        if count > 1:
            yield f"ran {step_id} {count} times in turn {turn}"
    stored, drawn = {event.payload for event in results.values()}, {each.token for each in step_runs}
    yield from (f"stored the result {token}, which no step gave" for token in sorted(stored - drawn))
    for each in step_runs:
        if (result := results.get(each.step_id)) and each.turn > result.turn:
            yield f"ran {each.step_id} in turn {each.turn}, though turn {result.turn} had stored it"
        if not stored.issuperset(each.seen):
            yield f"forked: turn {each.turn} went on to {each.step_id} with a result that did not count"
