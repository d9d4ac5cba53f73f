"""Changes to the index. The caller wraps each in a transaction.

A run is shown as its snapshot has it, and without one as its newest archived copy does. A row knows both,
so snapshots and segments may arrive in either order.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from sqlite3 import Connection
from typing import NamedTuple

import msgspec

from dagnats.jetstream.message import Stored
from dagnats.server.index import tables
from dagnats.server.index.tables import EVERY_RUN, Row, State, from_json, to_json, value
from dagnats.store.run_scan import summary_of
from dagnats.store.segments import Entry

_BATCH = 2000
_EACH = "SELECT value FROM json_each(?)"
_NO_STATE: State = ("", 0, "")
_decode_state = msgspec.json.Decoder(State).decode
_decode_seqs = msgspec.json.Decoder(list[int]).decode
_CHANGING = ", ".join(f"{name} = excluded.{name}" for name in Row.__struct_fields__[2:])
_PUT_ROWS = (
    f"INSERT INTO runs {from_json(len(Row.__struct_fields__))} ON CONFLICT (id) DO UPDATE SET {_CHANGING}"
)


class Progress(NamedTuple):
    seq: int  # of the last message that was read from the snapshots' stream
    time_ns: int  # of that message
    complete_at: float  # the index has missed nothing that happened before this
    snapshots: int  # runs that have one


def progress(db: Connection) -> Progress:
    return Progress(*db.execute("SELECT * FROM progress").fetchone())


def set_complete_at(db: Connection, seconds: float) -> None:
    db.execute("UPDATE progress SET complete_at = ?", (seconds,))


def count_before(db: Connection, seq: int) -> int:
    return int(value(db, "SELECT count(*) FROM runs WHERE seq > 0 AND seq < ?", seq))


def snapshots_before(db: Connection, seq: int) -> list[int]:
    """The sequences of some of them."""
    some = "SELECT seq FROM runs WHERE seq > 0 AND seq < ? LIMIT ?"
    return _decode_seqs(value(db, f"SELECT json_group_array(seq) FROM ({some})", seq, _BATCH))


def add_snapshots(db: Connection, messages: Sequence[Stored], prefix: str) -> Progress:
    latest = {
        each.message.subject[len(prefix) :]: each
        for each in messages
        if each.message.subject.startswith(prefix)
    }
    change = _Change(db, tables.rows_of(db, latest))
    for run_id, stored in latest.items():
        try:
            summary = summary_of(stored, prefix)
            state = summary and tables.state_of(summary)
        except ValueError:
            state = None
        change.set_snapshot(change.row(run_id), stored.seq if state else 0, state or _NO_STATE)
    change.store()
    db.execute("UPDATE progress SET seq = ?, time_ns = ?", (messages[-1].seq, messages[-1].time_ns))
    return progress(db)


def forget_snapshots(db: Connection) -> Progress:
    """Some of them: call it until none is left. An index that is stopped before that begins again."""
    rows = tables.select_rows(db, "runs r WHERE seq > 0 LIMIT ?", _BATCH)
    drop_snapshots(db, [row.seq for row in rows])
    db.execute("UPDATE progress SET time_ns = 0, complete_at = 0")
    if not rows:
        db.execute("UPDATE progress SET seq = 0, snapshots = 0")
    return progress(db)


def snapshots_of_archived(db: Connection, after_seq: int) -> list[int]:
    """The next few sequences, in order, of snapshots whose runs are in the archive too."""
    if not value(db, "SELECT id FROM segments LIMIT 1"):
        return []
    where = "seq > 0 AND seq > ? AND +segment > 0 ORDER BY seq LIMIT ?"
    return sorted(row.seq for row in tables.select_rows(db, f"runs r WHERE {where}", after_seq, _BATCH))


def drop_snapshots(db: Connection, seqs: Collection[int]) -> Progress:
    rows = tables.select_rows(db, f"runs r WHERE seq > 0 AND seq IN ({_EACH})", to_json(list(seqs)))
    change = _Change(db, rows)
    for row in rows:
        change.set_snapshot(row, 0, _NO_STATE)
    change.store()
    return progress(db)


def known_segments(db: Connection) -> dict[str, bool]:
    """With whether each has been read."""
    text = value(db, "SELECT json_group_object(name, is_read) FROM segments")
    return {name: bool(is_read) for name, is_read in msgspec.json.decode(text).items()}


def add_segment(db: Connection, name: str, entries: Sequence[Entry], leaving: Collection[str]) -> None:
    """`leaving` are the segments that are to be dropped next."""
    db.execute("INSERT INTO segments VALUES (NULL, ?, 1, 0) ON CONFLICT DO UPDATE SET is_read = 1", (name,))
    segment = value(db, "SELECT id FROM segments WHERE name = ?", name)
    change, outdone = _Change(db, tables.rows_of(db, (entry.summary.run_id for entry in entries))), set()
    for entry in entries:
        row = change.row(entry.summary.run_id)
        if row.segment and row.last_seq > entry.last_seq:
            outdone.add(segment)
        elif row.segment != segment:
            outdone.add(row.segment)
            change.set_copy(row, segment, entry.last_seq, tables.state_of(entry.summary))
    change.store()
    db.execute(
        f"UPDATE segments SET is_outdone = 1 WHERE id IN ({_EACH}) AND name NOT IN ({_EACH})",
        (to_json(outdone), to_json(list(leaving))),
    )


def drop_segment(db: Connection, name: str) -> None:
    segment = value(db, "SELECT id FROM segments WHERE name = ?", name)
    change = _Change(db, rows := tables.select_rows(db, "runs r WHERE segment = ? AND segment > 0", segment))
    for row in rows:
        change.set_copy(row, 0, 0, _NO_STATE)
    change.store()
    db.execute("DELETE FROM segments WHERE id = ?", (segment,))
    if rows:  # an older copy of one of them may count again
        db.execute("UPDATE segments SET is_read = 0 WHERE is_outdone")


class _Change:
    """Keeps the postings and the counts in step with the rows that it changes."""

    def __init__(self, db: Connection, rows: Iterable[Row]) -> None:
        self._db = db
        self._rows = {row.run_id: row for row in rows}
        self._before = {run_id: row.state for run_id, row in self._rows.items()}
        self._last_id: int = value(db, "SELECT max(id) FROM runs") or 0
        self._snapshots = 0
        self._counts: Counter[tuple[str, str, str]] = Counter()

    def row(self, run_id: str) -> Row:
        if (row := self._rows.get(run_id)) is None:
            self._last_id += 1
            row = self._rows[run_id] = Row(self._last_id, run_id)
        return row

    def set_snapshot(self, row: Row, seq: int, state: State) -> None:
        copy = _NO_STATE if not row.segment else _decode_state(row.archived) if row.archived else row.state
        self._snapshots += bool(seq) - bool(row.seq)
        row.seq = seq
        _show(row, state, copy)

    def set_copy(self, row: Row, segment: int, last_seq: int, state: State) -> None:
        row.segment, row.last_seq = segment, last_seq
        _show(row, row.state, state)

    def store(self) -> None:
        old: list[tuple[str, str, int, int]] = []
        new: list[tuple[str, str, int, int]] = []
        for run_id, row in self._rows.items():
            if (before := self._before.get(run_id, _NO_STATE)) != row.state:
                old += self._post(row.id, before, -1)
                new += self._post(row.id, row.state, 1)
        counts = [(*key, change) for key, change in self._counts.items() if change]
        self._run(f"DELETE FROM postings WHERE (term, status, created, run) IN ({from_json(4)})", old)
        self._run(f"INSERT INTO postings {from_json(4)}", new)
        self._run(
            f"INSERT INTO counts {from_json(4)} ON CONFLICT DO UPDATE SET runs = runs + excluded.runs", counts
        )
        self._run(
            f"DELETE FROM counts WHERE (term, workflow, status) IN ({from_json(3)}) AND runs = 0",
            [count for count in counts if count[3] < 0],
        )
        rows = self._rows.values()
        self._run(f"DELETE FROM runs WHERE id IN ({_EACH})", [row.id for row in rows if not row.details])
        self._run(_PUT_ROWS, [row for row in rows if row.details])
        self._db.execute("UPDATE progress SET snapshots = snapshots + ?", (self._snapshots,))

    def _post(self, run: int, state: State, change: int) -> list[tuple[str, str, int, int]]:
        status, created, details = state
        if not details:
            return []
        workflow, _, _, labels = tables.decode_details(details)
        workflow = tables.workflow_term(workflow)
        terms = [EVERY_RUN, *tables.label_terms(labels)]
        for term in terms:
            self._counts[term, workflow, status] += change
        return [(term, status, created, run) for term in (*terms, workflow)]

    def _run(self, sql: str, rows: Sequence[object]) -> None:
        if rows:
            self._db.execute(sql, (to_json(rows),))


def _show(row: Row, snapshot: State, copy: State) -> None:
    row.status, row.created, row.details = shown = snapshot if row.seq else copy
    row.archived = to_json(copy) if row.segment and copy != shown else ""
