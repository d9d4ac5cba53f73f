"""Checks that the log loses only what the archive has, and that the archive has whole logs."""

from collections import defaultdict

from dagnats.protocol import events, subjects
from dagnats.store import objects, segments
from tests.simulator.audit import Violation

NOTHING_LOST = "only what a segment has, or a late event, leaves the log"
WHOLE_LOGS = "a segment has its runs' whole logs"
READS_THE_SAME = "a run reads the same in the archive"
ALL_MOVES = "finished runs move, and leave nothing behind"
REVISIONS_STAY = "a revision that a run names is found, wherever the run is"


class ArchiveAudit:
    def __init__(self, world):
        self._server, self._invariants = world.server, world.invariants
        self._stream = world.server.streams[segments.STREAM]
        self.logs = defaultdict(dict)  # by run and sequence: all that was stored, but for what was dropped
        self._segments = {}  # by name: each with its runs' messages, by run and sequence
        self.endings = defaultdict(set)  # by run: the times of those that segments have had
        self._dropped = set()
        for stored in world.server.history.messages.values():
            self._on_stored(stored)
        world.server.history.listeners.append(self._on_stored)
        world.server.history.on_deleted = self._on_deleted
        self._stream.listeners.append(self._on_object)
        self._stream.on_deleted = self._on_object_deleted

    def archived(self, run_id):
        """The copy that counts."""
        current = segments.current([segment for segment, _ in self._segments.values()])
        copies = (self._segments[segment.name][1].get(run_id, {}) for segment in current)
        return max(copies, key=lambda copy: max(copy, default=0), default={})

    def check_read(self, run_id, before, read):
        """`before` has the sequences that the log had when the read began."""
        seqs = [seq for seq in read if seq not in self._dropped]
        log = list(self.logs[run_id])
        if seqs != log[: len(seqs)] or not set(before) - self._dropped <= set(seqs):
            raise Violation(READS_THE_SAME, f"{run_id} has the events {log}, not {read}")

    def _on_stored(self, stored):
        self.logs[_run_of(stored)][stored.seq] = stored

    def _on_deleted(self, stored):
        if stored.seq not in (copy := self.archived(_run_of(stored))):
            self._drop(stored, copy)
        for consumer in self._server.consumers.values():
            if consumer.forget(stored):
                self._invariants.on_ack(consumer.name, stored.seq)

    def _drop(self, stored, copy):
        run_id = _run_of(stored)
        since = [each for seq, each in self.logs[run_id].items() if max(copy, default=0) < seq <= stored.seq]
        audit = self._invariants.audits.get(run_id)
        is_orphan = audit is None or stored.seq < audit.run.first_seq
        if (
            not (copy or is_orphan)
            or self._invariants.owes_dead_letter(run_id, stored.seq)
            or any(events.WORKFLOW_RESUMED.encode() in each.message.data for each in since)
        ):
            raise Violation(NOTHING_LOST, f"event {stored.seq} of {run_id} is deleted")
        del self.logs[run_id][stored.seq]
        self._dropped.add(stored.seq)
        self._invariants.drop_late_event(run_id, stored.seq)

    def _on_object(self, stored):
        if f"{subjects.ARCHIVE}.M." not in stored.message.subject:
            return
        segment = segments.Segment(objects._read_info(stored))
        chunks = self._stream.select(f"$O.{subjects.ARCHIVE}.C.{segment.info.nuid}")
        runs = {}
        for entry, records in segments._unpack_all(segment, b"".join(each.message.data for each in chunks)):
            run_id = entry.summary.run_id
            self.endings[run_id].add(entry.summary.completed_at)
            self._check_summary(entry.summary)
            runs[run_id] = {record.seq: (record.time_ns, record.data) for record in records}
            log = {
                seq: (each.time_ns, each.message.data)
                for seq, each in self.logs[run_id].items()
                if seq <= entry.last_seq
            }
            if runs[run_id] != log:
                raise Violation(WHOLE_LOGS, f"it has {list(runs[run_id])} of {run_id}, not {list(log)}")
        self._segments[segment.name] = segment, runs

    def _check_summary(self, summary):
        """Lists, and the removal of revisions, go by it alone. Here labels come only from a root's start."""
        audits = self._invariants.audits
        root = run = audits[summary.run_id].run
        while root.parent_run_id:
            root = audits[root.parent_run_id].run
        if (summary.labels, summary.revision) != (root.labels, run.revision):
            raise Violation(READS_THE_SAME, f"{summary} lacks {root.labels} or {run.revision}")

    def _on_object_deleted(self, stored):
        if f"{subjects.ARCHIVE}.M." in stored.message.subject:
            self._server.loop.call_soon(self._check_deletion, stored)

    def _check_deletion(self, stored):
        if not self._stream.last(stored.message.subject):  # or it was only described again
            _, runs = self._segments.pop(objects._read_info(stored).name)
            for run_id, copy in runs.items():
                if not copy.keys() <= self.archived(run_id).keys():
                    raise Violation(NOTHING_LOST, f"the segment with {run_id} is deleted")


def _run_of(stored):
    return stored.message.subject.rpartition(".")[2]
