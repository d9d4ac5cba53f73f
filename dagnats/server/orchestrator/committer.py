"""A shard's cache of runs, and its checkpoint: flush the effects, save the snapshots, then ack the log."""

import asyncio
import logging
import math
from collections.abc import Callable
from functools import partial

from dagnats.errors import DagNatsError, TooLarge
from dagnats.jetstream import api
from dagnats.jetstream.message import expect_header
from dagnats.protocol import names, subjects
from dagnats.protocol.records import RunSummary
from dagnats.runtime.concurrency import map_bounded
from dagnats.server.orchestrator.live_run import LiveRun
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.server.orchestrator.run_timers import LOCAL_HORIZON_SECONDS, RunTimers
from dagnats.server.orchestrator.shard_consumer import ResyncNeeded, ShardConsumer
from dagnats.store import snapshots

log = logging.getLogger(__name__)

INTERVAL_SECONDS = 0.2
# A short run so costs one snapshot, and a successor has no more than this much of the log to go over.
UNSAVED_SECONDS_MAX = LOCAL_HORIZON_SECONDS - 1
_IDLE_AFTER_SECONDS = 0.5
_CACHE_SECONDS_WITH_TASKS = 10.0
# An oversized run is read back from its log, so it is cached for longer the longer that log is.
_CACHE_SECONDS_PER_EVENT = 0.01
_CACHE_SECONDS_MAX = 120.0
_EVICT_INTERVAL_SECONDS = 1.0
_SAVING_RUNS_MAX = 64
_DELETES_MAX = 64  # at once


class Committer:
    """`oldest_loading` gives the sequence of the oldest event that waits for its run to be read."""

    def __init__(
        self,
        consumer: ShardConsumer,
        outbox: Outbox,
        run_timers: RunTimers,
        oldest_loading: Callable[[], float],
    ) -> None:
        self.runs: dict[str, LiveRun] = {}
        self.signature = names.new_id()[:16]
        self._consumer, self._outbox, self._run_timers = consumer, outbox, run_timers
        self._oldest_loading = oldest_loading
        self._bucket = outbox.bucket(snapshots.BUCKET)
        self._now = asyncio.get_running_loop().time
        self._unsaved: list[LiveRun] = []
        self._saving: list[LiveRun] = []
        self._refusal: DagNatsError | None = None
        self._swept_at = 0.0

    def touch(self, live: LiveRun, seq: int) -> None:
        """The event at `seq` has changed the run."""
        live.touched_at = self._now()
        if not live.unsaved_seq:
            live.unsaved_seq, live.unsaved_at = seq, live.touched_at
            self._unsaved.append(live)

    @property
    def is_up_to_date(self) -> bool:
        return not self._unsaved and self._consumer.is_acked

    @property
    def is_behind(self) -> bool:
        """So many runs are on their way out of memory that no more should come in meanwhile."""
        return len(self._saving) > _SAVING_RUNS_MAX

    def unsaved(self) -> list[RunSummary]:
        runs = {live.run.run_id: live.run for live in (*self._saving, *self._unsaved)}
        return [snapshots.summary(run) for run in runs.values()]

    async def saved(self, live: LiveRun) -> None:
        """Have the next checkpoint save a run that was taken out of `runs`, and wait for that."""
        live.unsaved_at = -math.inf
        while live.unsaved_seq or live in self._saving:
            await asyncio.sleep(INTERVAL_SECONDS / 4)

    async def commit(self, *, last: bool = False) -> None:
        """Save the runs that are due (with `last`, all), and ack the log as far as snapshots cover it."""
        assert not self._saving, "one checkpoint at a time"
        self._consumer.mark_ack_point()
        now = self._now()
        still_unsaved: list[LiveRun] = []
        for live in self._unsaved:
            due = live.effect_queue is None and (last or _is_due(live, now))
            (self._saving if due else still_unsaved).append(live)
        self._unsaved = still_unsaved
        uncovered_seq = min((live.unsaved_seq for live in still_unsaved), default=math.inf)
        uncovered_seq = min(uncovered_seq, self._oldest_loading())
        encoded = [self._prepare(live) for live in self._saving]
        late = sorted(seq for seq in self._outbox.late_events if seq < uncovered_seq)
        await self._outbox.flush()
        await self._store_snapshots(encoded)
        if late:
            await self._delete_late_events(late)
        await self._consumer.ack_log_before(uncovered_seq, confirm=last)
        self.evict()

    def distrust_snapshots(self) -> None:
        """Some run's snapshot lacks events that were acked, so each is checked against its log again."""
        self.signature = names.new_id()[:16]

    async def _delete_late_events(self, seqs: list[int]) -> None:
        """No sooner, since NATS takes the deletion of an event for an ack of it and of all before it."""
        outbox, gone = self._outbox, set(seqs)
        await map_bounded(
            partial(api.remove_message, outbox.connection, subjects.HISTORY), seqs, _DELETES_MAX
        )
        outbox.late_events = [seq for seq in outbox.late_events if seq not in gone]

    def _prepare(self, live: LiveRun) -> tuple[bytes, str] | None:
        live.unsaved_seq = 0
        if live.unsaved_timers is not None or live.stored_timers:
            self._run_timers.save(live)
        try:
            return snapshots.encode(live.run, self._outbox.connection.max_payload // 2)
        except Exception as error:
            self._do_without_snapshot(live, error)
            return None

    def _do_without_snapshot(self, live: LiveRun, error: Exception) -> None:
        log.error("run %s gets no snapshot, and is read from its log: %r", live.run.run_id, error)
        self.distrust_snapshots()

    async def _store_snapshots(self, encoded: list[tuple[bytes, str] | None]) -> None:
        if not encoded:
            return
        for live, snapshot in zip(self._saving, encoded, strict=True):
            if snapshot is None:
                continue
            data, headers = snapshot
            headers += f"{snapshots.SAVED_BY}: {self.signature}\r\n{expect_header(live.snapshot_revision)}"
            on_saved = partial(self._on_saved, live)
            try:
                self._bucket.send_put(snapshots.key(live.run.run_id), data, headers, on_saved)
            except TooLarge as error:
                on_saved(error)
        await self._outbox.publisher.flush()
        if self._refusal is not None:
            raise ResyncNeeded(str(self._refusal))

    def _on_saved(self, live: LiveRun, outcome: int | DagNatsError) -> None:
        if isinstance(outcome, int):
            live.snapshot_revision = outcome
        elif isinstance(outcome, TooLarge):
            self._do_without_snapshot(live, outcome)
        else:
            self._refusal = outcome

    def evict(self) -> None:
        now, candidates = self._now(), self._saving
        self._saving = []
        if now - self._swept_at >= _EVICT_INTERVAL_SECONDS:
            self._swept_at, candidates = now, list(self.runs.values())
        for live in candidates:
            if not live.unsaved_seq and now - live.touched_at >= _cache_seconds(live):
                self.runs.pop(live.run.run_id, None)


def _is_due(live: LiveRun, now: float) -> bool:
    if live.run.finished or now - live.unsaved_at >= UNSAVED_SECONDS_MAX:
        return True
    return not live.run.tasks_out and not live.local_timers and now - live.touched_at >= _IDLE_AFTER_SECONDS


def _cache_seconds(live: LiveRun) -> float:
    run = live.run
    seconds = _CACHE_SECONDS_WITH_TASKS if run.tasks_out else 0 if run.finished else _IDLE_AFTER_SECONDS
    if snapshots.is_oversized(run):
        return max(seconds, min(live.event_count * _CACHE_SECONDS_PER_EVENT, _CACHE_SECONDS_MAX))
    return seconds
