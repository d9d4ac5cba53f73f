"""Storing a run's start exactly once, however many try and whatever its log holds already."""

import asyncio

from dagnats.errors import Conflict
from dagnats.jetstream import api
from dagnats.jetstream.kv import Bucket
from dagnats.jetstream.message import expect_header, id_header
from dagnats.jetstream.publisher import Publisher
from dagnats.jetstream.server_errors import Refused
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.names import is_token
from dagnats.protocol.times import MILLISECOND, SECOND, parse_time
from dagnats.store import snapshots
from dagnats.store.archive import Archive
from dagnats.store.log_positions import last_entry
from dagnats.store.run_logs import id_made_header
from dagnats.store.runs import read_event
from dagnats.store.store import Store

_QUIET_TIME = events.DUPLICATE_WINDOW + 100 * MILLISECOND


class RunKeys:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket

    async def claim(self, key: str, run_id: str) -> str:
        """The id of the key's run: `run_id`, unless another came first. That run may not have started."""
        while True:
            entry = await self._bucket.latest(key)
            if entry and not entry.deleted:
                if not names.is_token(holder := entry.value.decode(errors="replace")):
                    # Its run may exist, so another must not start.
                    raise Conflict(f"the idempotency key's entry {self._bucket.prefix}{key} holds no run id")
                return holder
            try:
                await self._bucket.put(key, run_id.encode(), expect=entry.revision if entry else 0)
            except Conflict:
                continue
            return run_id


def start_headers(run_id: str, last_seq: int = 0, id_made_ns: int = 0) -> str:
    return (
        id_header(f"{run_id}.{events.WORKFLOW_STARTED}")
        + expect_header(last_seq)
        + id_made_header(id_made_ns)
    )


async def store_start(
    store: Store, publisher: Publisher, event: wire.Event, *, must_read: bool = True, id_made_ns: int = 0
) -> None:
    """Once it returns, the log has a start: this one, or one that came first.

    If the first is archived, this one may be stored all the same, and the engine drops it.
    Unless `must_read`, a user that may not read the log takes whatever is in it for that start.
    """
    run_id, data, last_seq = event.run_id, wire.encode(event), 0
    while True:
        try:
            headers = start_headers(run_id, last_seq, id_made_ns)
            await publisher.store(subjects.history(run_id), data, headers, new=True)
        except Conflict:
            try:
                last = await last_entry(store, run_id)  # first, so that a start after it fails our condition
                if await _has_start(store, run_id):
                    return
            except Refused:
                if must_read:
                    raise
                return
        else:
            return
        # A removed run had this id. While the stream remembers that run's message ids, it would drop
        # this one's results as duplicates.
        last_seq, age = (last.seq, await _now_ns(store) - last.time_ns) if last else (0, 0)
        await _wait_out_duplicate_window(age)


async def wait_until_reusable(store: Store, run_id: str) -> None:
    """Call before starting an id that was used before: its run may have just ended and been removed."""
    entry = await store.bucket(snapshots.BUCKET).latest(snapshots.key(run_id)) if is_token(run_id) else None
    if entry is None or entry.message.header(snapshots.ARCHIVED):
        return
    if entry.deleted or not await _has_start(store, run_id):  # the snapshot is removed last
        await _wait_out_duplicate_window(await _now_ns(store) - entry.time_ns)


async def _wait_out_duplicate_window(age: int) -> None:
    await asyncio.sleep((_QUIET_TIME - min(max(age, 0), _QUIET_TIME)) / SECOND)


async def _now_ns(store: Store) -> int:
    return parse_time((await api.request(store.connection, f"STREAM.INFO.{subjects.HISTORY}"))["ts"])


async def _has_start(store: Store, run_id: str) -> bool:
    """One entry at a time, since it is nearly always the first."""
    log, seq = subjects.stored_history(run_id, store.layout.shards), 1
    while stored := await api.get_message(store.connection, subjects.HISTORY, seq=seq, next_by_subj=log):
        seq = stored.seq + 1
        try:
            if read_event(run_id, stored.message.data).type in (
                events.WORKFLOW_STARTED,
                events.WORKFLOW_PINNED,
            ):
                return True
        except wire.Unreadable:
            continue
    return await store.shared(Archive).has(run_id)
