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
from dagnats.server.telemetry.ledger import Batch, Ledger, read_ledger, write_ledger
from dagnats.server.telemetry.tally import COUNTED
from dagnats.store.cluster.members import MemberRecord
from dagnats.store.log_publishing import LogStream
from dagnats.store.store import Store

_TIMEOUT = 2.0
_TRIES = 3


class Reading(Struct):
    cpu_seconds: float
    memory_bytes: int
    open_files: int
    started_at: float
    shards: int
    runs_in_memory: int
    batch: Batch | None


_READING = msgspec.json.Decoder(Reading)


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
        """Book what no one has collected yet."""
        self._subscription.cancel()
        self._logs.detach()
        with contextlib.suppress(DagNatsError, TimeoutError):
            async with asyncio.timeout(_TIMEOUT):
                while self._offered or COUNTED.events:
                    ledger, revision = await read_ledger(self._store)
                    if batch := self._offer(ledger.booked.get(self._slot, "")):
                        ledger.book(self._slot, batch)
                        with contextlib.suppress(Conflict):
                            await write_ledger(self._store, ledger, revision)

    def _offer(self, booked_id: str) -> Batch | None:
        if self._offered is None or self._offered.id == booked_id:
            self._offered = Batch(names.new_id(), COUNTED.take()) if COUNTED.events else None
        return self._offered

    def _answer(self, request: Message) -> None:
        if not request.reply:
            return
        process, runs = self._process, self._runs()
        cpu = process.cpu_times()
        reading = Reading(
            cpu.user + cpu.system,
            process.memory_info().rss,
            process.num_fds(),
            process.create_time(),
            len(runs),
            sum(runs),
            self._offer(request.data.decode(errors="replace")),
        )
        self._store.connection.publish(request.reply, wire.encode(reading))


async def read_processes(store: Store, members: list[MemberRecord]) -> tuple[Ledger, dict[str, Reading]]:
    """The ledger as it is stored, and by slot the readings of those that answer."""
    slots = [member.slot for member in members]
    readings: dict[str, Reading] = {}
    for _ in range(_TRIES):
        ledger, revision = await read_ledger(store)
        answers = await asyncio.gather(*(_ask(store, slot, ledger.booked.get(slot, "")) for slot in slots))
        readings = {slot: answer for slot, answer in zip(slots, answers, strict=True) if answer}
        batches = {slot: reading.batch for slot, reading in readings.items() if reading.batch}
        for slot, batch in batches.items():
            ledger.book(slot, batch)
        try:
            if batches:
                await asyncio.wait_for(write_ledger(store, ledger, revision), _TIMEOUT)
            return ledger, readings
        except Conflict:
            slots = list(readings)
        except (DagNatsError, TimeoutError):  # NATS stores nothing: the gauges matter all the more
            break
    return (await read_ledger(store))[0], readings


async def _ask(store: Store, slot: str, booked_id: str) -> Reading | None:
    try:
        reply = await store.connection.request(
            subjects.process_metrics(slot), booked_id.encode(), timeout=_TIMEOUT
        )
        return wire.decode(_READING, reply.data)
    except (Unavailable, ValueError):
        return None
