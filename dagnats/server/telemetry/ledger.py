"""The deployment's counts, in one key.

A sum over live processes would fall whenever one restarts or is slow to answer, and Prometheus would read
that as a reset and show a spike. So each process offers what it has counted as a batch, and offers the
same batch until the key names it as added. Whoever collects adds new batches by compare-and-set. Each
counts once, the totals never fall, and every bridge shows the same ones.
"""

import time

import msgspec
from msgspec import Struct, field

from dagnats.protocol import wire
from dagnats.server.telemetry.tally import MAX_WORKFLOWS, OTHER_WORKFLOWS, Counters
from dagnats.store.store import Store

_BUCKET, _KEY = "cursors", "metrics"
_MAX_SLOTS = 1000
_IDLE_SECONDS = 24 * 3600


class Batch(Struct):
    id: str
    counters: Counters = field(name="tally")


class StoredCounters(Struct):
    since_ns: int = field(default_factory=time.time_ns)
    totals: Counters = field(default_factory=Counters)
    # By process slot, the most recent last.
    last_batch: dict[str, str] = field(default_factory=dict, name="booked")
    active_at: dict[str, int] = {}  # by workflow, in seconds

    def add_once(self, slot: str, batch: Batch) -> None:
        if self.last_batch.pop(slot, None) != batch.id:
            self._evict_idle_workflows(batch.counters)
            self.totals.add(batch.counters)
            named = batch.counters.workflows.keys() & self.totals.workflows.keys() - {OTHER_WORKFLOWS}
            self.active_at |= dict.fromkeys(named, int(time.time()))
        self.last_batch[slot] = batch.id
        if len(self.last_batch) > _MAX_SLOTS:
            del self.last_batch[next(iter(self.last_batch))]

    def _evict_idle_workflows(self, counters: Counters) -> None:
        wanted = counters.workflows.keys() - {OTHER_WORKFLOWS}
        excess = len(self.active_at.keys() | wanted) - MAX_WORKFLOWS
        idle = sorted((at, name) for name, at in self.active_at.items() if name not in wanted)
        for active_at, name in idle[: max(excess, 0)]:
            if time.time() - active_at > _IDLE_SECONDS:
                del self.active_at[name], self.totals.workflows[name]


_STORED_COUNTERS = msgspec.json.Decoder(StoredCounters)


async def read_counters(store: Store) -> tuple[StoredCounters, int]:
    """With its revision. A damaged one starts again from nothing."""
    entry = await store.bucket(_BUCKET).latest(_KEY)
    if entry is None:
        return StoredCounters(), 0
    try:
        return wire.decode(_STORED_COUNTERS, entry.value), entry.revision
    except wire.Unreadable:
        return StoredCounters(), entry.revision


async def write_counters(store: Store, stored_counters: StoredCounters, revision: int) -> None:
    """Raises Conflict if someone else has written it since it was read."""
    await store.bucket(_BUCKET).put(_KEY, wire.encode(stored_counters), expect=revision)
