"""Judges a history. Limits and order are read off the raw events, not from the engine's state."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from dagnats.protocol import events
from dagnats.protocol.times import SECOND
from tests.chaos.availability import availability_faults
from tests.chaos.effects import AFTERMATH, effect_faults
from tests.chaos.history import Event, History, Outage, RunRecord, StoredTimer
from tests.chaos.ledger import Entry, StepRun
from tests.chaos.replays import replay_faults
from tests.chaos.workflows import FLOWS, RATE_LIMIT, RATE_SECONDS, SCHEDULED

REPLICAS = 3
_END_NOTES = {
    "completed": [events.WORKFLOW_COMPLETED],
    "compensated": [events.WORKFLOW_FAILED],
    "cancelled": [],
}
_RESULTS = (events.STEP_COMPLETED, events.MAP_INSTANCE_COMPLETED)


def violations(history: History) -> list[str]:
    found = [f"run {run.id} has no start" for run in history.runs if not run.has_start]
    runs = [run for run in history.runs if run.has_start]
    found += _starts(history, [run for run in runs if run.workflow not in SCHEDULED])
    found += availability_faults(history, runs)
    entries: dict[str, list[Entry]] = defaultdict(list)
    for entry in history.ledger:
        entries[entry.run_id].append(entry)
    step_runs: dict[str, list[StepRun]] = defaultdict(list)
    for step_run in history.step_runs:
        step_runs[step_run.run_id].append(step_run)
    for run in runs:
        effects = effect_faults(run, FLOWS[run.workflow], entries.pop(run.id, []), history.outages)
        found += (
            f"run {run.id} of {run.workflow} {fault}"
            for fault in (*_faults_of(run, history.outages), *effects, *replay_faults(run, step_runs[run.id]))
        )
    found += (f"run {run_id} had effects, but is not stored" for run_id in entries)
    found += _slots(runs)
    found += _rate([run for run in runs if run.workflow == "rate"])
    found += (f"left over: {leftover}" for leftover in history.leftovers)
    found += (f"left over: {each.subject}" for each in history.timers if not is_late(each, history.outages))
    found += (f"{name} has {count} copies" for name, count in history.copies.items() if count != REPLICAS)
    return found


def is_late(timer: StoredTimer, outages: list[Outage]) -> bool:
    """It arrived as a fault let go of held writes. Its run may have ended by then, and it goes when due."""
    return not timer.is_due and any(
        outage.releases_from_ns is not None
        and outage.releases_from_ns <= timer.stored_ns <= outage.ended_ns + AFTERMATH
        for outage in outages
    )


def _starts(history: History, runs: list[RunRecord]) -> Iterator[str]:
    """One run for each accepted start, child step and stored trigger event, and no other."""
    rules = {run.id: run.rules for run in runs}
    wanted = Counter(("triggered", n) for n in history.orders)
    for start in history.accepted:
        if not start.run_id:
            if (start.workflow, start.n) not in wanted:
                yield f"the accepted event {start.n} was lost"
            continue
        wanted[start.workflow, start.n] = 1
        if child := FLOWS[start.workflow].child:
            wanted[child, start.n] = 1
        if start.run_id not in rules:
            yield f"the accepted run {start.run_id} was lost"
        elif start.rules not in (None, rules[start.run_id]):
            yield f"run {start.run_id} has rules {rules[start.run_id]}, not {start.rules}"
    started = Counter((run.workflow, run.n) for run in runs)
    for key in sorted(wanted.keys() | started.keys()):
        if started[key] != wanted[key]:
            yield f"{key[0]} {key[1]} has {started[key]} runs, not {wanted[key]}"


def _faults_of(run: RunRecord, outages: list[Outage]) -> Iterator[str]:
    flow = FLOWS[run.workflow]
    if run.snapshot_fault:
        yield f"is not saved as it is: {run.snapshot_fault}"
    for event in run.events:
        if event.time_ns < event.due_ns:
            yield f"got {event.type} {(event.due_ns - event.time_ns) / SECOND:.3f} s early"
    is_skipped = run.was_skipped and "singleton" in flow.definition
    status, output = ("cancelled", None) if is_skipped else (flow.status, flow.output(run.n))
    if run.status != status:
        yield f"is {run.status}, not {status}"
        return
    ends = [event.type for event in _ends(run, outages)]
    if ends != _END_NOTES[status]:
        yield f"did not end once: its log has {ends}"
    elif run.output != output:
        yield f"has the wrong output: {run.output!r:.200}"
    if run.workflow == "saga":
        order = list(dict.fromkeys(event.step_id for event in run.events if event.type in _RESULTS))
        if order != ["a", "b", "undo-b", "undo-a"]:
            yield f"ran its steps in the order {order}"


def _ends(run: RunRecord, outages: list[Outage]) -> Iterator[Event]:
    """Without copies of one message that an outage held back past the log's duplicate window."""
    stored_at: dict[str, int] = {}
    for event in run.events:
        if event.type in (events.WORKFLOW_COMPLETED, events.WORKFLOW_FAILED):
            age = event.time_ns - stored_at.get(event.message_id, event.time_ns)
            if age < events.DUPLICATE_WINDOW or all(event.time_ns < outage.began_ns for outage in outages):
                yield event
            stored_at[event.message_id] = event.time_ns


def _slots(runs: list[RunRecord]) -> Iterator[str]:
    """A slot is held from the first sign of its use, which should be its grant, until the first result."""
    for flow in (flow for flow in FLOWS.values() if flow.slots):
        changes: list[tuple[int, int]] = []
        for run in (run for run in runs if run.workflow == flow.name):
            taken: dict[str, int] = {}
            freed: dict[str, int] = {}
            is_denied = False
            for event in run.events:
                # A run goes by its first verdict. A new limiter may grant a ticket that is not yet removed.
                is_denied |= event.type == events.SLOT_DENIED and not taken
                if not _shows_use(event) or (is_denied and event.type == events.SLOT_GRANTED):
                    continue
                if flow.slot_is_for_run or ".map." in event.step_id:
                    holder = "" if flow.slot_is_for_run else event.step_id
                    taken.setdefault(holder, event.seq)
                    if event.type in _RESULTS:
                        freed.setdefault(holder, event.seq)
            changes += [(seq, 1) for seq in taken.values()] + [(seq, -1) for seq in freed.values()]
        held = 0
        for seq, change in sorted(changes, key=lambda each: (each[0], -each[1])):
            held += change
            if held > flow.slots:
                yield f"{flow.name} passed its limit of {flow.slots} at event {seq}"
                break


def _shows_use(event: Event) -> bool:
    return event.type in (events.SLOT_GRANTED, events.STEP_STARTED, *_RESULTS)


def _rate(runs: list[RunRecord]) -> Iterator[str]:
    """A token is taken between a run's start and its grant. An outage may hold either back and bunch them."""
    spans = [
        (run.events[0].time_ns, use.time_ns)
        for run in runs
        if (use := next(filter(_shows_use, run.events), None))
    ]
    for since, _ in spans:
        granted = sorted(until for asked, until in spans if asked >= since)
        for count, until in enumerate(granted, 1):
            seconds = (until - since) / SECOND
            if count > RATE_LIMIT * (1 + seconds / RATE_SECONDS):
                yield f"rate passed its limit: {count} tasks in {seconds:.3f} s"
                return
