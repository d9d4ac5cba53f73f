"""Taking archived runs out of the snapshot bucket and the log. It deletes only what a segment has.

NATS removes the front of a stream for next to nothing, and the front of one shard cheaply. Deleting message
by message costs fifty times as much, and purging a run by its subject four hundred times. So the first two
go as far as the oldest message that must stay, and the rest is deleted by sequence.
"""

import asyncio
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import aclosing
from itertools import takewhile

from dagnats.errors import Conflict, DagNatsError, Unavailable
from dagnats.jetstream import api, stream_scan
from dagnats.jetstream.message import expect_header
from dagnats.protocol import subjects
from dagnats.runtime.concurrency import map_bounded
from dagnats.store import snapshots
from dagnats.store.run_logs import read_stream
from dagnats.store.segments import ArchivedRun, Entry
from dagnats.store.store import Store

_CONCURRENCY = 64
_TIMEOUT_SECONDS = 30.0
BULK_MESSAGES_MIN = 200  # fewer are not worth a purge of their own
# Every marker costs the server memory, so these do not last the usual ten minutes.
_MARKER = f"KV-Operation: PURGE\r\nNats-Rollup: sub\r\nNats-TTL: 10s\r\n{snapshots.ARCHIVED}: true\r\n"

Doomed = dict[int, int]  # the sequences of archived messages, each with its shard


async def drop_snapshots(store: Store, entries: Sequence[Entry]) -> None:
    """Before their logs go: a snapshot that is behind the log would stay so. One that is ahead stays."""
    front = await _purge_oldest_snapshots(store, entries)
    entries = [entry for entry in entries if entry.snapshot_revision not in front]
    bucket, outcomes = store.bucket(snapshots.BUCKET), list[tuple[Entry, int | DagNatsError]]()

    def send(entry: Entry) -> None:
        headers = _MARKER + expect_header(entry.snapshot_revision)
        key = snapshots.key(entry.summary.run_id)
        bucket.send_put(key, b"", headers, lambda outcome: outcomes.append((entry, outcome)))

    for first in range(0, len(entries), 500):
        for entry in entries[first : first + 500]:
            send(entry)
        try:
            await asyncio.wait_for(store.publisher.flush(), _TIMEOUT_SECONDS)
        except TimeoutError:
            raise Unavailable("NATS did not confirm the deletion of snapshots") from None
    changed = [entry for entry, outcome in outcomes if not isinstance(outcome, int)]
    await map_bounded(lambda entry: _drop_snapshot(store, entry), changed, _CONCURRENCY)


async def _purge_oldest_snapshots(store: Store, entries: Sequence[Entry]) -> set[int]:
    """Those that nothing in the bucket comes before. Returns their revisions.

    The others need a marker each, which costs NATS more the more has been written since the snapshot.
    """
    bucket, front = store.bucket(snapshots.BUCKET), set[int]()
    keys = {each.snapshot_revision: bucket.prefix + snapshots.key(each.summary.run_id) for each in entries}
    first_seq = (await api.stream_state(store.connection, bucket.stream))["first_seq"]
    if len(keys) < BULK_MESSAGES_MIN or first_seq not in keys:
        return front
    scan = stream_scan.pages(store.connection, bucket.stream, 1, len(keys) + 1, headers_only=True)
    async with aclosing(scan) as pages:
        async for page in pages:
            ours = [each.seq for each in takewhile(lambda s: keys.get(s.seq) == s.message.subject, page)]
            front.update(ours)
            if len(ours) < len(page):
                break
    if front:
        await _purge(store, bucket.stream, {"seq": max(front) + 1})
    return front


async def _drop_snapshot(store: Store, entry: Entry) -> None:
    bucket, key = store.bucket(snapshots.BUCKET), snapshots.key(entry.summary.run_id)
    while found := await bucket.get(key):
        run = snapshots.decode(found.message)
        if run and run.seq > entry.last_seq:
            return
        try:
            await bucket.put(key, b"", expect=found.revision, headers=_MARKER)
        except Conflict:
            continue
        return


async def in_stream(store: Store, runs: Sequence[ArchivedRun]) -> Doomed:
    """The runs' messages that the stream may still have.

    After a power cut, a sequence may stand for another message. A cut takes the end of the stream, so if the
    last of these is there, all are what they were. Otherwise each is compared.
    """
    shards = store.layout.shards
    newest = max((records[-1] for _, records in runs), key=lambda record: record.seq)
    found = await api.get_message(store.connection, subjects.HISTORY, seq=newest.seq)
    doomed: Doomed = {}
    if found and (found.time_ns, found.message.data) == (newest.time_ns, newest.data):
        for entry, records in runs:
            shard = subjects.shard_of(entry.summary.run_id, shards)
            doomed.update((record.seq, shard) for record in records)
        return doomed

    async def compare(run: ArchivedRun) -> None:
        entry, records = run
        times, run_id = {record.seq: record.time_ns for record in records}, entry.summary.run_id
        async for stored in read_stream(store, run_id, records[0].seq, entry.last_seq):
            if times.get(stored.seq) == stored.time_ns:
                doomed[stored.seq] = subjects.shard_of(run_id, shards)

    await map_bounded(compare, runs, _CONCURRENCY)
    return doomed


async def purge_front(store: Store, doomed: Doomed) -> Doomed:
    """Purge what has nothing before it that must stay. Returns the rest."""
    front = await _purge_front(store, _Ranges(doomed), ">") if doomed else 0
    return {seq: shard for seq, shard in doomed.items() if seq >= front}


async def purge_shard_fronts(store: Store, doomed: Doomed) -> Doomed:
    """As `purge_front`, in each shard that has many."""
    ranges, fronts = _Ranges(doomed), [0] * store.layout.shards
    for shard, count in Counter(doomed.values()).items():
        if count >= BULK_MESSAGES_MIN:
            fronts[shard] = await _purge_front(store, ranges, f"history.{shard}.*")
    return {seq: shard for seq, shard in doomed.items() if seq >= fronts[shard]}


async def delete_each(store: Store, seqs: Iterable[int]) -> None:
    await map_bounded(
        lambda seq: api.remove_message(store.connection, subjects.HISTORY, seq), sorted(seqs), _CONCURRENCY
    )


class _Ranges:
    """A set of sequences, as runs of consecutive numbers."""

    def __init__(self, doomed: Doomed) -> None:
        self.seqs = doomed
        self._lasts = sorted([seq for seq in doomed if seq + 1 not in doomed])

    def end_of(self, seq: int) -> int:
        """The first number after `seq` that is not in the set."""
        return self._lasts[bisect_left(self._lasts, seq)] + 1


async def _purge_front(store: Store, ranges: _Ranges, subject: str) -> int:
    """Returns a sequence below which no message matches any more. The leader is asked about each gap."""
    front, has_doomed = 1, False
    while stored := await api.get_message(
        store.connection, subjects.HISTORY, seq=front, next_by_subj=subject
    ):
        if stored.seq not in ranges.seqs:
            front = stored.seq
            break
        front, has_doomed = ranges.end_of(stored.seq), True
    if has_doomed:
        assert front > 1, "to some versions of NATS, 0 and 1 mean the whole stream"
        request = {"seq": front} if subject == ">" else {"seq": front, "filter": subject}
        await _purge(store, subjects.HISTORY, request)
    return front


async def _purge(store: Store, stream: str, request: Mapping[str, object]) -> None:
    await api.request(store.connection, f"STREAM.PURGE.{stream}", dict(request), timeout=_TIMEOUT_SECONDS)
