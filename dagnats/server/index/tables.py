"""The index's SQLite file.

Rows travel to and from SQLite as one JSON text for a batch. Its module gives up the interpreter's lock
for each row, and a thread beside a busy event loop would wait each time to get it back.
"""

import hashlib
import sqlite3
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Final

import msgspec
from msgspec import Struct

from dagnats.protocol.records import RunSummary
from dagnats.protocol.times import format_time, parse_time

EVERY_RUN: Final = ""  # the term that all runs have
MAX_INTEGER: Final = (1 << 63) - 1

_VERSION = 1  # a file of any other is made anew
_TERM_LENGTH = 48
_SMALL_LOG_BYTES = 256 << 10  # not worth a sync to disk
_SCHEMA = f"""
BEGIN;
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, run_id TEXT UNIQUE, status TEXT, created INTEGER, details TEXT,
    seq INTEGER, segment INTEGER, last_seq INTEGER, archived TEXT
);
CREATE INDEX by_snapshot ON runs (seq) WHERE seq > 0;
CREATE INDEX by_segment ON runs (segment) WHERE segment > 0;
CREATE TABLE postings (
    term TEXT, status TEXT, created INTEGER, run INTEGER, PRIMARY KEY (term, status, created, run)
) WITHOUT ROWID;
CREATE TABLE counts (
    term TEXT, workflow TEXT, status TEXT, runs INTEGER, PRIMARY KEY (term, workflow, status)
) WITHOUT ROWID;
CREATE TABLE segments (id INTEGER PRIMARY KEY, name TEXT UNIQUE, is_read INTEGER, is_outdone INTEGER);
CREATE TABLE progress (seq INTEGER, time_ns INTEGER, complete_at REAL, snapshots INTEGER);
INSERT INTO progress VALUES (0, 0, 0, 0);
PRAGMA user_version = {_VERSION};
COMMIT;
"""

# A summary as it is stored: the status, the creation time, and the rest as JSON.
State = tuple[str, int, str]


class Row(Struct, array_like=True, gc=False):
    id: int
    run_id: str
    status: str = ""
    created: int = 0
    details: str = ""  # empty for a run that is not in the index
    seq: int = 0  # of its snapshot, if it has one
    segment: int = 0  # that has its newest archived copy, if any has
    last_seq: int = 0  # of that copy
    archived: str = ""  # that copy's state, if the snapshot's is another

    @property
    def state(self) -> State:
        return self.status, self.created, self.details

    def summary(self) -> RunSummary:
        workflow, *rest = decode_details(self.details)
        return RunSummary(self.run_id, workflow, self.status, format_time(self.created), *rest)  # type: ignore[arg-type]


decode_details = msgspec.json.Decoder(tuple[str, str, str, dict[str, str]]).decode
_decode_rows = msgspec.json.Decoder(list[Row]).decode


def to_json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def state_of(run: RunSummary) -> State:
    """Raises ValueError if its time is none."""
    created = min(max(parse_time(run.created_at), 0), MAX_INTEGER)
    return run.status, created, to_json((run.workflow_id, run.completed_at, run.revision, run.labels))


def workflow_term(workflow: str) -> str:
    return _term("/" + workflow)


def label_terms(labels: Mapping[str, str]) -> list[str]:
    return [_term(f"{len(key)}{key}={value}") for key, value in labels.items()]


def _term(text: str) -> str:
    """SQLite's JSON ends a text at a NUL."""
    if len(text) <= _TERM_LENGTH and text.isprintable():
        return text
    return "#" + hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def connect(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    try:
        db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA cache_size = -2048;"
            "PRAGMA wal_autocheckpoint = 2000; PRAGMA journal_size_limit = 8388608;"
            "PRAGMA secure_delete = FAST; PRAGMA temp_store = MEMORY"
        )
    except sqlite3.Error:
        db.close()
        raise
    return db


def prepare(db: sqlite3.Connection) -> None:
    """Raises sqlite3.DatabaseError if the file has to be made anew."""
    version = value(db, "PRAGMA user_version")
    if version == 0:
        db.executescript(_SCHEMA)
    elif version != _VERSION:
        raise sqlite3.DatabaseError("another release made it")
    elif value(db, "PRAGMA integrity_check(1)") != "ok":  # the quick one passes a run that cannot be found
        raise sqlite3.DatabaseError("it is damaged")


def has_large_log(path: Path) -> bool:
    log = Path(f"{path}-wal")
    return log.exists() and log.stat().st_size > _SMALL_LOG_BYTES


def empty_log(db: sqlite3.Connection) -> None:
    db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()


def remove(path: Path) -> None:
    for suffix in ("-wal", "-shm", ""):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def value(db: sqlite3.Connection, sql: str, *arguments: object) -> Any:
    rows = db.execute(sql, arguments).fetchall()
    return rows[0][0] if rows else None


def select_rows(db: sqlite3.Connection, rest: str, *arguments: object) -> list[Row]:
    """In no order. `rest` follows FROM, and calls the table of runs `r`."""
    columns = ", ".join(Row.__struct_fields__)
    sql = f"SELECT json_group_array(json_array({columns})) FROM (SELECT r.* FROM {rest})"
    return _decode_rows(value(db, sql, *arguments))


def rows_of(db: sqlite3.Connection, run_ids: Iterable[str]) -> list[Row]:
    return select_rows(db, "json_each(?) j CROSS JOIN runs r ON r.run_id = j.value", to_json(list(run_ids)))


def from_json(columns: int) -> str:
    """A SELECT of the arrays in the JSON array that is its argument."""
    fields = ", ".join(f"json_extract(value, '$[{place}]')" for place in range(columns))
    return f"SELECT {fields} FROM json_each(?) WHERE true"
