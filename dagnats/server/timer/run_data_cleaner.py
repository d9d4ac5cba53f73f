"""Removes the checkpoints and signals of runs that have ended. A run that has none costs nothing here.

A function may never end, so the checkpoints from before its last restart go too.
"""

import asyncio
import logging
from dataclasses import dataclass, field
from functools import partial

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Subscription
from dagnats.jetstream.kv import Bucket, Entry
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.times import HOUR, SECOND
from dagnats.runtime.retry import Backoff
from dagnats.server.timer.service import until_released
from dagnats.store import signals, snapshots
from dagnats.store.quorum import require_quorum
from dagnats.store.store import Store
from dagnats.store.tasks import checkpoints
from dagnats.store.tasks.withdrawals import ended_at

log = logging.getLogger(__name__)

# A run may end before we listen for that, so each is looked up once soon, and after that seldom.
_FIRST_CHECK_SECONDS = 1.0
_RECHECK_SECONDS = 60.0
_CHECK_GAP_SECONDS = 0.002
_ORPHANED_AFTER_NS = HOUR
_CLOCK_SKEW_NS = 10 * SECOND  # between the leaders of two streams

_Keys = dict[tuple[Bucket, str], tuple[int, int]]  # with their revisions and times


@dataclass(slots=True)
class _Run:
    ending: Subscription
    keys: _Keys = field(default_factory=dict)
    written_ns: int = 0


async def clean_run_data(store: Store, release: asyncio.Event) -> None:
    cleaner = _RunDataCleaner(store)
    buckets = (store.bucket(checkpoints.BUCKET), store.bucket(signals.BUCKET))
    followers = [bucket.watch(partial(cleaner.note, bucket)) for bucket in buckets]
    try:
        await until_released(release, cleaner.check_new_runs(), cleaner.check_all_runs())
    finally:
        for follower in followers:
            follower.stop()


class _RunDataCleaner:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._runs: dict[str, _Run] = {}
        self._new: list[str] = []
        self._backoff = Backoff(log)

    def note(self, bucket: Bucket, entry: Entry) -> None:
        run_id = entry.key.partition(".")[0]
        run = self._runs.get(run_id)
        if entry.deleted:
            if run and run.keys.pop((bucket, entry.key), None) and not run.keys:
                self._runs.pop(run_id).ending.cancel()
        elif names.is_token(run_id):
            if run is None:
                ending = subjects.run_ended("*", run_id)
                subscription = self._store.connection.subscribe(ending, lambda _: self._remove(run_id))
                run = self._runs[run_id] = _Run(subscription)
                self._new.append(run_id)
            run.keys[bucket, entry.key] = entry.revision, entry.time_ns
            run.written_ns = entry.time_ns

    async def check_new_runs(self) -> None:
        while True:
            due, self._new = self._new, []
            await asyncio.sleep(_FIRST_CHECK_SECONDS)  # for the snapshot to catch up
            await self._check(due)

    async def check_all_runs(self) -> None:
        while True:
            await asyncio.sleep(_RECHECK_SECONDS)
            await self._check(list(self._runs))

    async def _check(self, run_ids: list[str]) -> None:
        for run_id in run_ids:
            if run := self._runs.get(run_id):
                keys = dict(run.keys)
                try:
                    if await self._is_surely_over(run_id, run) and run.keys == keys:
                        self._remove(run_id)
                    else:
                        await self._remove_before_restart(run_id, keys)
                    self._backoff.reset()
                except (Unavailable, ValueError) as error:
                    permanent = api.is_permanent(error)
                    self._backoff.failed("cannot look for runs that have ended", error, permanent=permanent)
                await asyncio.sleep(_CHECK_GAP_SECONDS)

    async def _is_surely_over(self, run_id: str, run: _Run) -> bool:
        """A minority may not know that the run has started, or was resumed."""
        is_over = await self._is_over(run_id, run)
        if not is_over or self._store.layout.replicas == 1:
            return is_over
        await require_quorum(self._store, subjects.HISTORY)
        return await self._is_over(run_id, run)

    async def _is_over(self, run_id: str, run: _Run) -> bool:
        store = self._store
        history = subjects.stored_history(run_id, store.layout.shards)
        if seq := await ended_at(store, run_id):
            async for later in api.read(store.connection, subjects.HISTORY, history, seq + 1):
                if wire.decode(wire.EVENT, later.message.data).type == events.WORKFLOW_RESUMED:
                    return False
            return True
        # A run that was removed, or never was.
        is_old = store.clock.now_ns() - run.written_ns > _ORPHANED_AFTER_NS
        return is_old and not await api.get_message(store.connection, subjects.HISTORY, last_by_subj=history)

    async def _remove_before_restart(self, run_id: str, keys: _Keys) -> None:
        entry = await self._store.bucket(snapshots.BUCKET).get(snapshots.key(run_id))
        saved = snapshots.decode(entry.message) if entry else None
        if saved is None or saved.function is None:
            return
        before_ns = saved.function.restarted_ns - _CLOCK_SKEW_NS
        for (bucket, key), (revision, time_ns) in keys.items():
            if time_ns < before_ns and bucket.stream == f"KV_{checkpoints.BUCKET}":
                bucket.send_delete(key, expect=revision)

    def _remove(self, run_id: str) -> None:
        run = self._runs.pop(run_id)
        run.ending.cancel()
        for (bucket, key), (revision, _) in run.keys.items():
            bucket.send_delete(key, expect=revision)  # a newer value is noted, and judged, by itself
