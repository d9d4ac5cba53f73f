"""No run is lost, doubled or changed while finished runs move into the archive."""

import pytest
from msgspec.structs import replace

from dagnats.admin.archiving import archiver, late_events, purging
from dagnats.admin.unused_revisions import UnusedRevisions
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.server.orchestrator.orphan_events import OrphanEvents
from dagnats.server.orchestrator.shard import Shard
from dagnats.store import run_logs
from tests.simulator import archive_audit, invariants
from tests.simulator.world import SeedFailed, simulate


@pytest.mark.parametrize(
    "seeds",
    [range(3), *(pytest.param(range(first, first + 25), marks=pytest.mark.slow) for first in (3, 28, 53))],
)
def test_the_invariants_hold_under_random_faults(seeds):
    assert all(simulate(seed, archive=True).archive.audit.endings for seed in seeds)


def a_late_event_is_deleted_at_once(patch, drop=OrphanEvents.drop_if_archived):
    async def drop_now(self, *arguments):
        is_dropped = await drop(self, *arguments)
        while self._outbox.late_events:
            seq = self._outbox.late_events.pop()
            await api.remove_message(self._outbox.connection, subjects.HISTORY, seq)
        return is_dropped

    patch.setattr(OrphanEvents, "drop_if_archived", drop_now)


def a_purge_goes_one_event_too_far(patch, end_of=purging._Ranges.end_of):
    patch.setattr(purging._Ranges, "end_of", lambda self, seq: end_of(self, seq) + 1)


def a_repeated_start_is_taken_for_new(patch):
    patch.setattr(Shard, "_has_new_id", lambda *_: True)


def a_reader_trusts_any_log_that_is_not_empty(patch):
    patch.setattr(run_logs, "_is_recent_beginning", lambda *_: True)


def a_segment_lacks_an_event(patch, entry=archiver._entry):
    def drop_one(run, records):
        del records[1:-1]
        return entry(run, records)

    patch.setattr(archiver, "_entry", drop_one)


def late_notes_stay(patch):
    patch.setattr(late_events, "_is_late", lambda *_: False)


def a_directory_lacks_the_labels(patch, entry=archiver._entry):
    def without_labels(run, records):
        run.summary = replace(run.summary, labels={})
        return entry(run, records)

    patch.setattr(archiver, "_entry", without_labels)


def the_archive_is_searched_for_revisions_only_before_the_log(patch, search=UnusedRevisions._archived):
    async def once(self):
        if not hasattr(self, "has_searched"):
            self.has_searched = True
            async for found in search(self):
                yield found

    patch.setattr(UnusedRevisions, "_archived", once)


BREAKAGES = [
    (a_directory_lacks_the_labels, {archive_audit.READS_THE_SAME}),
    (the_archive_is_searched_for_revisions_only_before_the_log, {archive_audit.REVISIONS_STAY}),
    (a_late_event_is_deleted_at_once, {invariants.SNAPSHOT_FIRST}),
    (a_purge_goes_one_event_too_far, {archive_audit.NOTHING_LOST}),
    (a_repeated_start_is_taken_for_new, {invariants.LOG_IS_TRUTH, invariants.NO_GAP}),
    (a_reader_trusts_any_log_that_is_not_empty, {archive_audit.READS_THE_SAME}),
    (a_segment_lacks_an_event, {archive_audit.WHOLE_LOGS}),
    (late_notes_stay, {archive_audit.ALL_MOVES}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("sabotage", "rules"), BREAKAGES, ids=[each[0].__name__ for each in BREAKAGES])
def test_a_broken_promise_is_found(sabotage, rules, monkeypatch):
    sabotage(monkeypatch)
    for seed in range(40):
        try:
            simulate(seed, archive=True)
        except SeedFailed as failure:
            if failure.rule in rules:
                return
    pytest.fail(f"no seed broke {rules}")
