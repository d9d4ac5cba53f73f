"""The deployment's counts, in one key.

A sum over live processes would fall whenever one restarts or is slow to answer, and Prometheus would read
that as a reset and show a spike. So each process offers what it has counted as a batch, and offers the
same batch until the ledger names it as booked. Whoever collects adds new batches by compare-and-set. Each
counts once, the totals never fall, and every bridge shows the same ones.
"""

import time

import msgspec
from msgspec import Struct, field

from dagnats.protocol import wire
from dagnats.server.telemetry.tally import MAX_WORKFLOWS, OTHER_WORKFLOWS, Tally
from dagnats.store.store import Store

_BUCKET, _KEY = "cursors", "metrics"
_MAX_SLOTS = 1000
_IDLE_SECONDS = 24 * 3600


class Batch(Struct):
    id: str
    tally: Tally


class Ledger(Struct):
    since_ns: int = field(default_factory=time.time_ns)
    totals: Tally = field(default_factory=Tally)
    booked: dict[str, str] = {}  # the last batch of each process's slot, the most recent last
    active_at: dict[str, int] = {}  # by workflow, in seconds

    def book(self, slot: str, batch: Batch) -> None:
        if self.booked.pop(slot, None) != batch.id:
            self._make_room(batch.tally)
            self.totals.add(batch.tally)
            named = batch.tally.workflows.keys() & self.totals.workflows.keys() - {OTHER_WORKFLOWS}
            self.active_at |= dict.fromkeys(named, int(time.time()))
        self.booked[slot] = batch.id
        if len(self.booked) > _MAX_SLOTS:
            del self.booked[next(iter(self.booked))]

    def _make_room(self, tally: Tally) -> None:
        wanted = tally.workflows.keys() - {OTHER_WORKFLOWS}
        excess = len(self.active_at.keys() | wanted) - MAX_WORKFLOWS
        idle = sorted((at, name) for name, at in self.active_at.items() if name not in wanted)
        for active_at, name in idle[: max(excess, 0)]:
            if time.time() - active_at > _IDLE_SECONDS:
                del self.active_at[name], self.totals.workflows[name]


_LEDGER = msgspec.json.Decoder(Ledger)


async def read_ledger(store: Store) -> tuple[Ledger, int]:
    """With its revision. A damaged one starts again from nothing."""
    entry = await store.bucket(_BUCKET).latest(_KEY)
    if entry is None:
        return Ledger(), 0
    try:
        return wire.decode(_LEDGER, entry.value), entry.revision
    except wire.Unreadable:
        return Ledger(), entry.revision


async def write_ledger(store: Store, ledger: Ledger, revision: int) -> None:
    """Raises Conflict if someone else has written it since it was read."""
    await store.bucket(_BUCKET).put(_KEY, wire.encode(ledger), expect=revision)
