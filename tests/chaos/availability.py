"""Judges what must go on: the schedules, and everything during a lasting partition."""

import re
from collections import Counter
from collections.abc import Iterator

from dagnats.protocol import events
from dagnats.protocol.times import SECOND
from tests.chaos.history import History, Partition, RunRecord, Session
from tests.chaos.workflows import BACKFILLED, SCHEDULED, TICK_SECONDS

MOVE_WITHIN = 20  # seconds
PROBE_WITHIN = 15
_TICK_WITHIN = 5
_ENDS = (events.WORKFLOW_COMPLETED, events.WORKFLOW_FAILED)
# These end with a lease or a job, so they need not come back on another server.
_PASSING_CONNECTIONS = re.compile(r"dagnats-timer-(?!member)|dagnats-repair")


def availability_faults(history: History, runs: list[RunRecord]) -> Iterator[str]:
    ticks = [run for run in runs if run.workflow in SCHEDULED]
    yield from _schedules(history, ticks)
    for partition in history.partitions:
        faults = (*_moves(partition, history.sessions), *_stalls(partition, runs))
        yield from (f"{fault} ({partition.description})" for fault in faults)


def _ticks_between(since_ns: int, until_ns: int) -> list[int]:
    seconds = range(since_ns // SECOND + 1, until_ns // SECOND + 1)
    return [second for second in seconds if second % TICK_SECONDS == 0]


def _schedules(history: History, ticks: list[RunRecord]) -> Iterator[str]:
    fired = Counter((run.workflow, run.n) for run in ticks)
    yield from (f"tick {n} of {name} fired {count} times" for (name, n), count in fired.items() if count > 1)
    for tick in _ticks_between(*history.scheduled_ns):
        if not fired[BACKFILLED, tick]:
            yield f"tick {tick} of {BACKFILLED} was missed"
    for run in ticks:
        if run.events[0].time_ns < run.n * SECOND:
            yield f"tick {run.n} of {run.workflow} fired early"


def _moves(partition: Partition, sessions: list[Session]) -> Iterator[str]:
    deadline = partition.began_ns + MOVE_WITHIN * SECOND
    moved = {
        (session.process, session.name)
        for session in sessions
        if session.server != partition.server and session.is_open_at(deadline)
    }
    for session in (session for session in sessions if session.server == partition.server):
        who = f"{session.name} of {session.process}"
        must_leave = max(partition.began_ns, session.opened_ns) + MOVE_WITHIN * SECOND
        if must_leave <= partition.ended_ns and session.is_open_at(must_leave):
            yield f"{who} stayed on {session.server} for over {MOVE_WITHIN} s"
        elif (
            session.is_open_at(partition.began_ns)
            and (session.process, session.name) not in moved
            and not _PASSING_CONNECTIONS.match(session.name)
        ):
            yield f"{who} was on no other server after {MOVE_WITHIN} s"


def _stalls(partition: Partition, runs: list[RunRecord]) -> Iterator[str]:
    by_number = {(run.workflow, run.n): run for run in runs}
    for workflow, n in partition.probes:
        run = by_number.get((workflow, n))
        if not run or not any(e.type in _ENDS and e.time_ns <= partition.ended_ns for e in run.events):
            yield f"{workflow} {n} did not end while a majority was in reach"
    since, until = partition.began_ns + MOVE_WITHIN * SECOND, partition.ended_ns - _TICK_WITHIN * SECOND
    for tick in _ticks_between(since, until):
        run = by_number.get((BACKFILLED, tick))
        if not run or run.events[0].time_ns > (tick + _TICK_WITHIN) * SECOND:
            yield f"tick {tick} did not fire within {_TICK_WITHIN} s while a majority was in reach"
