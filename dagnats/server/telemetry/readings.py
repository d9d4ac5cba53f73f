"""How a process tells its counts and figures, and how they get into the ledger."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

import msgspec
import psutil
from msgspec import Struct

from dagnats.errors import Conflict, DagNatsError, Unavailable
from dagnats.jetstream.message import Message
from dagnats.protocol import names, subjects, wire
from dagnats.server.process import Process
from dagnats.server.telemetry.ledger import Batch, StoredCounters, read_counters, write_counters
from dagnats.server.telemetry.tally import COUNTED
from dagnats.store.cluster.members import MemberRecord
from dagnats.store.log_publishing import LogStream
from dagnats.store.store import Store

_TIMEOUT_SECONDS = 2.0
_TRIES = 3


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
