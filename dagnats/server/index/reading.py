"""Questions to the index. The caller wraps each in a transaction.

A term is something that a run has: its workflow, one of its labels, or just being a run. A term's postings
are in order of status and creation, and its counts are kept by workflow and status. So a question reads
only the postings of its rarest term, and most counts read none.
"""

import heapq
from collections.abc import Mapping
from sqlite3 import Connection

from dagnats.protocol.records import RunSummary
from dagnats.protocol.times import parse_time
from dagnats.server.index import tables
from dagnats.server.index.tables import EVERY_RUN, MAX_INTEGER, to_json, value
from dagnats.store.run_queries import Position, RunFilter, position

Unsaved = Mapping[str, RunSummary]  # newer than what the index has of the same runs

_HAS_TERM = (
    " AND EXISTS (SELECT 1 FROM postings o"
    " WHERE o.term = ? AND o.status = {0}.status AND o.created = {0}.created AND o.run = {0}.{1})"
)
_POSTED_RUNS = "postings p CROSS JOIN runs r ON r.id = p.run"


def locate(db: Connection, run_id: str) -> str:
    return value(db, "SELECT name FROM runs JOIN segments s ON s.id = segment WHERE run_id = ?", run_id) or ""


def newest(
    db: Connection, wanted: RunFilter, limit: int, below: Position | None, unsaved: Unsaved
) -> list[RunSummary]:
    first, last = _bounds(wanted)
    table, source = ("r", "runs r") if wanted.id_prefix else ("p", _POSTED_RUNS)
    rest = " AND r.run_id NOT IN (SELECT value FROM json_each(?))"
    arguments: list[object] = [to_json(list(unsaved))]
    if below:
        created = _clamp(parse_time(below[0]))
        last = min(last, created)
        rest += f" AND ({table}.created < ? OR r.run_id < ?)"
        arguments += (created, below[1])
    rest += f" ORDER BY {table}.created DESC, r.run_id DESC LIMIT ?"
    rows = [
        row
        for where, own in _selections(db, wanted, first, last)
        for row in tables.select_rows(db, f"{source} WHERE {where}{rest}", *own, *arguments, limit)
    ]
    runs = [row.summary() for row in heapq.nlargest(limit, rows, key=lambda row: (row.created, row.run_id))]
    runs += (run for run in unsaved.values() if wanted.matches(run) and (not below or position(run) < below))
    return heapq.nlargest(limit, runs, key=position)


def count(db: Connection, wanted: RunFilter, unsaved: Unsaved) -> int:
    outdated = sum(wanted.matches(row.summary()) for row in tables.rows_of(db, unsaved))
    return _count_saved(db, wanted) - outdated + sum(map(wanted.matches, unsaved.values()))


def _count_saved(db: Connection, wanted: RunFilter) -> int:
    first, last = _bounds(wanted)
    if (first, last) == (0, MAX_INTEGER) and len(wanted.labels) < 2 and not wanted.id_prefix:
        [term] = tables.label_terms(wanted.labels) or [EVERY_RUN]
        return sum(_counts(db, term, wanted).values())
    source = "runs r" if wanted.id_prefix else "postings p"
    return sum(
        value(db, f"SELECT count(*) FROM {source} WHERE {where}", *arguments)
        for where, arguments in _selections(db, wanted, first, last)
    )


def _selections(db: Connection, wanted: RunFilter, first: int, last: int) -> list[tuple[str, list[object]]]:
    """Conditions with their arguments, one for each status: on runs for a prefix, and else on postings."""
    labels = tables.label_terms(wanted.labels)
    terms = [*labels, tables.workflow_term(wanted.workflow)] if wanted.workflow else labels
    counts = [_counts(db, term, wanted) for term in labels or [EVERY_RUN]]
    statuses = [status for status in counts[0] if all(status in each for each in counts)]
    if wanted.id_prefix:
        where = "r.run_id >= ? AND r.run_id < ? AND r.status IN (SELECT value FROM json_each(?))"
        where += " AND r.created BETWEEN ? AND ?" + _HAS_TERM.format("r", "id") * len(terms)
        prefix = wanted.id_prefix
        return [(where, [prefix, prefix + "\U0010ffff", to_json(statuses), first, last, *terms])]
    sizes = {term: _counts(db, term, RunFilter()) for term in labels}
    if wanted.workflow:
        sizes[terms[-1]] = _counts(db, EVERY_RUN, RunFilter(workflow=wanted.workflow))
    selections: list[tuple[str, list[object]]] = []
    for status in statuses:
        by_size = sorted((sizes[term][status], term) for term in terms)
        rarest, *others = [term for _, term in by_size] or [EVERY_RUN]
        where = "p.term = ? AND p.status = ? AND p.created BETWEEN ? AND ?"
        selections.append(
            (where + _HAS_TERM.format("p", "run") * len(others), [rarest, status, first, last, *others])
        )
    return selections


def _counts(db: Connection, term: str, wanted: RunFilter) -> dict[str, int]:
    """By status, the runs with that term that are of the wanted workflow and statuses."""
    where, arguments = "term = ?", [term]
    if wanted.workflow:
        where, arguments = "term = ? AND workflow = ?", [term, tables.workflow_term(wanted.workflow)]
    rows = db.execute(f"SELECT status, sum(runs) FROM counts WHERE {where} GROUP BY status", arguments)
    return {status: runs for status, runs in rows if not wanted.statuses or status in wanted.statuses}


def _bounds(wanted: RunFilter) -> tuple[int, int]:
    return _clamp(wanted.after_ns or 0), MAX_INTEGER if wanted.before_ns is None else _clamp(wanted.before_ns)


def _clamp(nanoseconds: int) -> int:
    return min(max(nanoseconds, 0), MAX_INTEGER)
