"""Remaking the snapshots from the log, beside a running engine or without one."""

from collections import Counter

from msgspec import Struct

from dagnats.errors import Conflict
from dagnats.jetstream import header_scan
from dagnats.protocol import names, subjects
from dagnats.runtime.concurrency import map_bounded
from dagnats.store import snapshots
from dagnats.store.archive import Archive
from dagnats.store.definitions import Definitions
from dagnats.store.log_positions import ack_floor
from dagnats.store.runs import Cursor, Runs
from dagnats.store.segments import DamagedSegment
from dagnats.store.store import Store

_CONCURRENCY = 16


class Rebuilt(Struct, frozen=True):
    """Counts of runs. Those `skipped` are the engine's to save: it is busy with them, or has yet to be."""

    rewritten: int = 0
    unchanged: int = 0
    skipped: int = 0


async def rebuild_snapshots(store: Store) -> Rebuilt:
    runs = Runs(store, Definitions(store))
    outcomes: Counter[str] = Counter()
    for shard in range(store.layout.shards):
        outcomes.update(await _rebuild_shard(store, runs, shard))
    return Rebuilt(**outcomes)


async def _rebuild_shard(store: Store, runs: Runs, shard: int) -> list[str]:
    first_seqs: dict[str, int] = {}
    async for window in header_scan.windows(store.connection, subjects.HISTORY, f"history.{shard}.*"):
        for stored in window:
            first_seqs.setdefault(stored.message.subject.rpartition(".")[2], stored.seq)
    floor = await ack_floor(store, shard)
    cursors = [Cursor(run_id, next_seq=seq) for run_id, seq in first_seqs.items() if names.is_token(run_id)]
    return await map_bounded(lambda cursor: _rebuild(store, runs, cursor, floor), cursors, _CONCURRENCY)


async def _rebuild(store: Store, runs: Runs, cursor: Cursor, floor: int) -> str:
    bucket, key = store.bucket(snapshots.BUCKET), snapshots.key(cursor.run_id)
    entry = await bucket.latest(key)
    saved = snapshots.decode(entry.message) if entry else None
    # A snapshot tells the engine that the effects of its events are stored, so it must not run ahead.
    if cursor.next_seq > floor or (saved and saved.seq > floor):
        return "skipped"
    try:
        if copy := await store.shared(Archive).find(cursor.run_id):
            cursor.next_seq = min(cursor.next_seq, copy.entry.first_seq)
        async for _ in runs.fold(cursor, floor):
            pass
    except DamagedSegment:
        return "skipped"
    run, cursor.run = cursor.run, None
    if run is None:
        return "skipped"
    data, headers = snapshots.encode(run, store.connection.max_payload // 2)
    if entry and saved and entry.value == data:
        return "unchanged"
    try:
        await bucket.put(key, data, expect=entry.revision if entry else 0, headers=headers)
    except Conflict:
        return "skipped"
    return "rewritten"
