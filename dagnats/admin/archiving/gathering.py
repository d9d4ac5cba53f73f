"""Reading the whole logs of a batch of finished runs. A log with any doubt about it is left out."""

import logging
from collections.abc import AsyncIterator
from contextlib import aclosing

from dagnats.admin.archiving.selection import Candidate
from dagnats.core.state import COMPLETED
from dagnats.errors import Unavailable
from dagnats.jetstream import api, stream_scan
from dagnats.jetstream.message import Stored, expect_header
from dagnats.protocol import events, subjects, wire
from dagnats.runtime.concurrency import map_bounded
from dagnats.store.archive import Archive
from dagnats.store.runs import read_event
from dagnats.store.segments import DamagedSegment, Record
from dagnats.store.store import Store

log = logging.getLogger(__name__)

RUN_BYTES_MAX = 32 << 20  # a longer log stays in the stream

_BATCH_BYTES_MAX = 64 << 20
_CONCURRENCY = 16
# Reading one run by its subject costs the server about as much as this many messages of a range.
_MESSAGES_PER_RUN = 50
_FIRST_OF_ITS_RUN = f"\r\n{expect_header(0)}".encode()
_PREVIOUS = b"\r\nNats-Last-Sequence: "
_END_NOTE = f"..{events.WORKFLOW_COMPLETED}."


class Gathering:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.logs: dict[str, list[Record]] = {}
        self.postponed: list[Candidate] = []  # since the batch is full
        self._bytes = 0

    async def read(self, batch: list[Candidate]) -> None:
        await self._read_range(batch)
        rest = [each for each in batch if each.summary.run_id not in self.logs]
        await map_bounded(self._read_run, [each for each in rest if not each.is_oversized], _CONCURRENCY)
        await map_bounded(self._read_run, [each for each in rest if each.is_oversized], 4)

    async def _read_range(self, batch: list[Candidate]) -> None:
        """The completed runs that lie close together. Such a log begins and ends in a known way."""
        span = _MESSAGES_PER_RUN * len(batch)
        end = max(each.seq for each in batch)
        wanted = {
            f"history.{each.shard}.{each.summary.run_id}": (each, list[Record]())
            for each in batch
            if each.summary.status == COMPLETED and each.first_seq > end - span and not each.is_oversized
        }
        if not wanted:
            return
        start = min(each.first_seq for each, _ in wanted.values())
        scan = stream_scan.pages(self._store.connection, subjects.HISTORY, start, end - start)
        async with aclosing(scan) as pages:
            async for page in pages:
                for stored in page:
                    subject = stored.message.subject
                    if (found := wanted.get(subject)) and not self._add(*found, stored):
                        del wanted[subject]
                if not wanted or page[-1].seq > end + span or self._bytes > _BATCH_BYTES_MAX // 2:
                    return

    def _add(self, run: Candidate, records: list[Record], stored: Stored) -> bool:
        """False once the log is whole, or is not as expected."""
        if not records and (
            stored.seq != run.first_seq or _FIRST_OF_ITS_RUN not in stored.message.raw_headers
        ):
            return False
        records.append(record := _record(stored))
        self._bytes += len(record.data)
        if record.seq <= run.seq or _END_NOTE not in record.message_id:
            return True
        if _is_whole(run, records):
            self.logs[run.summary.run_id] = records
        return False

    async def _read_run(self, run: Candidate) -> None:
        if self._bytes > _BATCH_BYTES_MAX:
            self.postponed.append(run)
            return
        run_id, store = run.summary.run_id, self._store
        subject = subjects.stored_history(run_id, store.layout.shards)
        records, size = list[Record](), 0
        async for stored in self._unbroken(subject):
            records.append(_record(stored))
            if (size := size + len(stored.message.data)) > RUN_BYTES_MAX:
                return
        last = await api.get_message(store.connection, subjects.HISTORY, last_by_subj=subject)
        if records and (last is None or last.seq != records[-1].seq):
            self.postponed.append(run)
            return
        try:
            # Even if the stream has its start: a purge that was cut short may have left holes.
            earlier = await store.shared(Archive).records(run_id)
        except DamagedSegment as error:
            if not records or records[0].seq > run.first_seq:
                log.error("run %s stays in the log: %s", run_id, error)
                return
            earlier = []
        if earlier:
            records = earlier + [record for record in records if record.seq > earlier[-1].seq]
        if _is_whole(run, records):
            self.logs[run_id] = records
            self._bytes += size

    async def _unbroken(self, subject: str) -> AsyncIterator[Stored]:
        """Each message of a page names the one before it, which shows one that was lost on the way."""
        start, more = 1, True
        while more:
            page, more = await api.read_page(
                self._store.connection, subjects.HISTORY, seq=start, next_by_subj=subject
            )
            previous = 0
            for stored in page:
                _, is_direct, rest = stored.message.raw_headers.rpartition(_PREVIOUS)
                if is_direct and not rest.startswith(b"%d\r" % previous):
                    raise Unavailable(f"a message before {stored.seq} was lost while the log was read")
                previous, start = stored.seq, stored.seq + 1
                yield stored


def _record(stored: Stored) -> Record:
    return Record(stored.seq, stored.time_ns, stored.message.header("Nats-Msg-Id"), stored.message.data)


def _is_whole(run: Candidate, records: list[Record]) -> bool:
    """The log has both ends of what the snapshot covers, and after that only notes."""
    for record in reversed(records):
        if record.seq <= run.seq:
            return record.seq == run.seq and any(each.seq == run.first_seq for each in records)
        if not _is_note(run, record):
            break
    return False


def _is_note(run: Candidate, record: Record) -> bool:
    try:
        event = read_event(run.summary.run_id, record.data)
    except wire.Unreadable:
        return True  # like a note, it leaves the snapshot's sequence where it is
    return events.is_note(event) and event.type != events.WORKFLOW_REMOVED
