"""Deleting the events that the engine has left: late notes of archived runs, and those of no run at all.

Each would keep a subject in the server's memory, and hold up every purge of the log's front.
"""

import contextlib

from dagnats.admin.archiving.lock import Lock
from dagnats.admin.archiving.purging import delete_each
from dagnats.jetstream import api
from dagnats.jetstream.message import Stored
from dagnats.protocol import events, subjects, wire
from dagnats.protocol.times import HOUR
from dagnats.store import snapshots
from dagnats.store.archive import Archive
from dagnats.store.log_positions import ack_floor
from dagnats.store.run_logs import read_stream
from dagnats.store.runs import read_event
from dagnats.store.segments import DamagedSegment
from dagnats.store.store import Store

_NOT_LATE = (events.WORKFLOW_RESUMED, events.WORKFLOW_REMOVED)
_SIGNS_OF_A_RUN = (*_NOT_LATE, events.WORKFLOW_STARTED, events.WORKFLOW_PINNED)
_ORPHANED_AFTER = HOUR


async def runs_without_snapshot(store: Store) -> list[str]:
    bucket, found = store.bucket(snapshots.BUCKET), set[str]()
    for shard in range(store.layout.shards):
        logs = await api.subjects_of(store.connection, subjects.HISTORY, f"history.{shard}.*")
        found.update(subject.rpartition(".")[2] for subject in logs)
    for subject in await api.subjects_of(store.connection, bucket.stream):
        found.discard(subject.rpartition(".")[2])
    return sorted(found)


async def delete_late(store: Store, lock: Lock, run_id: str) -> None:
    try:
        copy = await store.shared(Archive).find(run_id)
    except DamagedSegment:
        return
    if copy is None:
        await _delete_orphaned(store, lock, run_id)
        return
    floor = await _ack_floor(store, run_id)
    tail = [stored async for stored in read_stream(store, run_id, copy.entry.last_seq + 1, floor)]
    if floor and all(_is_late(run_id, stored) for stored in tail):
        lock.check()
        await delete_each(store, [stored.seq for stored in tail])


async def _delete_orphaned(store: Store, lock: Lock, run_id: str) -> None:
    """Those for a child that never started, or a run that was removed. A fold skips all before a start."""
    seqs, stored_by_ns = [], store.clock.now_ns() - _ORPHANED_AFTER
    async with contextlib.aclosing(read_stream(store, run_id, 1)) as log:
        async for stored in log:
            if stored.time_ns > stored_by_ns or _may_be_of_a_run(run_id, stored):
                return
            seqs.append(stored.seq)
    if not seqs or seqs[-1] > await _ack_floor(store, run_id):
        return
    # Asked again, since a frozen holder of the lock may have read a log that was half purged.
    if not await store.shared(Archive).has(run_id) and not store.shared(Archive).damaged:
        lock.check()
        await delete_each(store, seqs)


async def _ack_floor(store: Store, run_id: str) -> int:
    return await ack_floor(store, subjects.shard_of(run_id, store.layout.shards))


def _may_be_of_a_run(run_id: str, stored: Stored) -> bool:
    with contextlib.suppress(wire.Unreadable):
        return read_event(run_id, stored.message.data).type in _SIGNS_OF_A_RUN
    return True


def _is_late(run_id: str, stored: Stored) -> bool:
    with contextlib.suppress(wire.Unreadable):
        return read_event(run_id, stored.message.data).type not in _NOT_LATE
    return True
