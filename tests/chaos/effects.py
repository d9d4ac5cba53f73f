"""Judges the ledger: each effect is done once, and undone once if its run is undone."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

from dagnats.protocol.times import SECOND
from tests.chaos.history import Outage, RunRecord
from tests.chaos.ledger import DO, UNDO, Entry
from tests.chaos.workflows import Flow

# A fault that ends this long before a request can still cost its result or ack: connections come back late.
AFTERMATH = 5 * SECOND


def effect_faults(run: RunRecord, flow: Flow, entries: list[Entry], outages: list[Outage]) -> Iterator[str]:
    """`entries` are the run's own, oldest first."""
    requests: dict[tuple[str, str], list[Entry]] = defaultdict(list)
    for entry in entries:
        requests[entry.action, entry.effect].append(entry)
    for (action, effect), repeats in requests.items():
        for first, second in pairwise(repeats):
            if not any(_explains(outage, first, second) for outage in outages):
                yield f"repeated {action} {effect} ({first.worker}, then {second.worker}) with no crash"
    done, undone = (
        {effect: each[0].time_ns for (action, effect), each in requests.items() if action == wanted}
        for wanted in (DO, UNDO)
    )
    required = set() if run.was_skipped else set(flow.effects)
    yield from (f"never did {effect}" for effect in sorted(required - done.keys()))
    forbidden = done.keys() - required - set(flow.possible_effects)
    yield from (f"did {effect}, which it must not" for effect in sorted(forbidden))
    if flow.is_undone:
        yield from (f"did {effect} and never undid it" for effect in sorted(done.keys() - undone.keys()))
    for effect, undone_ns in undone.items():
        if not flow.is_undone:
            yield f"undid {effect}, which must stand"
        elif effect not in done or undone_ns < done[effect]:
            yield f"undid {effect} before it was done"


def _explains(outage: Outage, first: Entry, second: Entry) -> bool:
    return (
        not {first.worker, second.worker}.isdisjoint(outage.workers)
        and outage.began_ns <= second.time_ns
        and first.time_ns <= outage.ended_ns + AFTERMATH
    )
