"""The SQLite tables against a plain model, through random changes."""

import random
import sqlite3
from contextlib import closing

import pytest

from dagnats.jetstream.message import Message, Stored
from dagnats.protocol.times import parse_time
from dagnats.server.index import reading, tables, writing
from dagnats.store.run_queries import RunFilter, position
from dagnats.store.segments import Entry
from tests.server.index.runs import headers, summary

LABELS = [{}, {"a": "1"}, {"a": "1", "b": "x\0y"}, {"a": "2", "b": "x\0z"}, {"b": "%" * 200}, {"a": ""}]
STATUSES = ["running", "failed", "completed"]


def any_run(dice, number):
    return summary(
        number, dice.choice(STATUSES), f"flow{number % 3}", dice.choice(LABELS), second=number // 4
    )


def any_filter(dice):
    instant = parse_time(summary(0, second=dice.randrange(10)).created_at)
    conditions = {
        "workflow": f"flow{dice.randrange(4)}",
        "statuses": frozenset(dice.sample(STATUSES, dice.randint(1, 2))),
        "labels": dice.choice(LABELS),
        "id_prefix": dice.choice(["run", "run1", "x"]),
        "after_ns": dice.choice([instant, -1, 1 << 64]),
        "before_ns": dice.choice([instant, 1 << 64]),
    }
    return RunFilter(**dict(dice.sample(sorted(conditions.items()), dice.randrange(4))))


@pytest.mark.parametrize("seed", range(4))
def test_answers_follow_the_snapshots_and_the_newest_copies(seed):
    dice, db = random.Random(seed), tables.connect(":memory:")
    tables.prepare(db)
    saved, archive = {}, {}
    for seq in range(1, 200):
        run, roll = any_run(dice, dice.randrange(40)), dice.random()
        if roll < 0.7:
            saved[run.run_id] = run if roll < 0.5 else None
            lines = f"NATS/1.0\r\n{headers(run) if roll < 0.5 else ''}\r\n".encode()
            writing.add_snapshots(db, [Stored(seq, 1, Message(f"p.{run.run_id}", "", b"", lines))], "p.")
        elif roll < 0.9:
            copies = [any_run(dice, number) for number in dice.sample(range(40), 5)]
            archive[f"s{seq}"] = [Entry(copy, 1, dice.randrange(1, 1 << 40)) for copy in copies]
        elif archive:
            del archive[name := dice.choice(list(archive))]
            writing.drop_segment(db, name)
        known = writing.known_segments(db)
        for name in archive:
            if not known.get(name):
                writing.add_segment(db, name, archive[name], ())

        copies = sorted((entry.last_seq, name, entry.summary) for name in archive for entry in archive[name])
        unsaved = {each.run_id: each for each in (any_run(dice, dice.randrange(45)) for _ in range(2))}
        runs = {copy.run_id: copy for _, _, copy in copies}
        runs |= {run_id: each for run_id, each in saved.items() if each} | unsaved
        places = {copy.run_id: name for _, name, copy in copies}
        assert reading.locate(db, run.run_id) == places.get(run.run_id, "")
        assert writing.progress(db).snapshots == sum(map(bool, saved.values()))
        for wanted in (any_filter(dice), any_filter(dice)):
            expected = sorted(filter(wanted.matches, runs.values()), key=position, reverse=True)
            assert reading.count(db, wanted, unsaved) == len(expected)
            assert reading.newest(db, wanted, 5, None, unsaved) == expected[:5]
            if len(expected) > 2:
                assert reading.newest(db, wanted, 5, position(expected[1]), unsaved) == expected[2:7]

    while writing.forget_snapshots(db).seq:
        pass
    for name in archive:
        writing.drop_segment(db, name)
    for table in ("runs", "postings", "counts", "segments"):
        assert tables.value(db, f"SELECT count(*) FROM {table}") == 0
    db.close()


def work_of(db, question):
    """In instructions of SQLite's machine."""
    ticks = []
    db.set_progress_handler(lambda: ticks.append(1), 10)
    question()
    db.set_progress_handler(None, 0)
    return len(ticks)


def test_a_question_takes_no_more_work_among_more_runs():
    db, work = tables.connect(":memory:"), []
    tables.prepare(db)
    filters = [
        RunFilter(),
        RunFilter(workflow="flow"),
        RunFilter(statuses=frozenset({"failed"})),
        RunFilter(workflow="flow", labels={"all": "1"}),
        RunFilter(labels={"all": "1", "own": "7"}),
        RunFilter(id_prefix="run7x"),
    ]
    for numbers in (range(200), range(200, 3000)):
        runs = [
            summary(n, "completed" if n else "failed", labels={"all": "1", "own": str(n)}) for n in numbers
        ]
        writing.add_segment(db, str(numbers), [Entry(run, 1, 2) for run in runs], ())
        work.append(
            [
                work_of(db, lambda f=f: (reading.count(db, f, {}), reading.newest(db, f, 20, None, {})))
                for f in filters
            ]
        )
    assert all(large <= 1.2 * small + 2 for small, large in zip(*work, strict=True)), work
    db.close()


def test_a_file_in_which_a_run_id_has_changed_counts_as_damaged(tmp_path):
    with closing(tables.connect(path := tmp_path / "index")) as db:
        tables.prepare(db)
        writing.add_segment(db, "segment", [Entry(summary(100), 1, 2)], ())
    path.write_bytes(b"run10x".join(path.read_bytes().rsplit(b"run100", 1)))
    with closing(tables.connect(path)) as db, pytest.raises(sqlite3.DatabaseError, match="damaged"):
        tables.prepare(db)
