"""How a process reports its metrics, and how the deployment's counters are kept in one key.

A sum over live processes would fall whenever one restarts or is slow to answer, and Prometheus would read
that as a reset and show a spike. So each process offers what it has counted as a batch, and offers the
same batch until the key names it as added. Whoever collects adds new batches by compare-and-set. Each
counts once, the totals never fall, and every bridge shows the same ones.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

import msgspec
import psutil
from msgspec import Struct, field

from dagnats.errors import Conflict, DagNatsError, Unavailable
from dagnats.jetstream.message import Message
from dagnats.protocol import names, subjects, wire
from dagnats.server.process import Process
from dagnats.server.telemetry.counters import COUNTED, MAX_WORKFLOWS, OTHER_WORKFLOWS, Counters
from dagnats.store.cluster.members import MemberRecord
from dagnats.store.log_publishing import LogStream
from dagnats.store.store import Store

_BUCKET, _KEY = "cursors", "metrics"
_MAX_SLOTS = 1000
_IDLE_SECONDS = 24 * 3600

_TIMEOUT_SECONDS = 2.0
_TRIES = 3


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


class Sample(Struct):
    cpu_seconds: float
    memory_bytes: int
    open_files: int
    started_at: float
    shards: int
    runs_in_memory: int
    batch: Batch | None


_SAMPLE = msgspec.json.Decoder(Sample)


class Reporter:
    """Answers for this process, and publishes its logs.

    `runs` gives the runs in memory of each shard that it owns.
    """

    def __init__(self, store: Store, process: Process, runs: Callable[[], list[int]] = list) -> None:
        slot = process.slot
        self._store, self._slot, self._runs = store, slot, runs
        self._process = psutil.Process()
        self._offered: Batch | None = None
        self._subscription = store.connection.subscribe(subjects.process_metrics(slot), self._answer)
        self._logs = LogStream(
            store.connection, logging.getLogger(), process.role, node=process.node, slot=slot
        )

    async def close(self) -> None:
        """Store what no one has collected yet."""
        self._subscription.cancel()
        self._logs.detach()
        with contextlib.suppress(DagNatsError, TimeoutError):
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                while self._offered or COUNTED.events:
                    stored_counters, revision = await read_counters(self._store)
                    if batch := self._offer(stored_counters.last_batch.get(self._slot, "")):
                        stored_counters.add_once(self._slot, batch)
                        with contextlib.suppress(Conflict):
                            await write_counters(self._store, stored_counters, revision)

    def _offer(self, stored_id: str) -> Batch | None:
        if self._offered is None or self._offered.id == stored_id:
            self._offered = Batch(names.new_id(), COUNTED.take()) if COUNTED.events else None
        return self._offered

    def _answer(self, request: Message) -> None:
        if not request.reply:
            return
        process, runs = self._process, self._runs()
        cpu = process.cpu_times()
        sample = Sample(
            cpu.user + cpu.system,
            process.memory_info().rss,
            process.num_fds(),
            process.create_time(),
            len(runs),
            sum(runs),
            self._offer(request.data.decode(errors="replace")),
        )
        self._store.connection.publish(request.reply, wire.encode(sample))


async def read_processes(
    store: Store, members: list[MemberRecord]
) -> tuple[StoredCounters, dict[str, Sample]]:
    """The counters as they are stored, and by slot the samples of those that answer."""
    slots = [member.slot for member in members]
    samples: dict[str, Sample] = {}
    for _ in range(_TRIES):
        stored_counters, revision = await read_counters(store)
        answers = await asyncio.gather(
            *(_ask(store, slot, stored_counters.last_batch.get(slot, "")) for slot in slots)
        )
        samples = {slot: answer for slot, answer in zip(slots, answers, strict=True) if answer}
        batches = {slot: sample.batch for slot, sample in samples.items() if sample.batch}
        for slot, batch in batches.items():
            stored_counters.add_once(slot, batch)
        try:
            if batches:
                await asyncio.wait_for(write_counters(store, stored_counters, revision), _TIMEOUT_SECONDS)
            return stored_counters, samples
        except Conflict:
            slots = list(samples)
        except (DagNatsError, TimeoutError):  # NATS stores nothing: the gauges matter all the more
            break
    return (await read_counters(store))[0], samples


async def _ask(store: Store, slot: str, stored_id: str) -> Sample | None:
    try:
        reply = await store.connection.request(
            subjects.process_metrics(slot), stored_id.encode(), timeout=_TIMEOUT_SECONDS
        )
        return wire.decode(_SAMPLE, reply.data)
    except (Unavailable, ValueError):
        return None
