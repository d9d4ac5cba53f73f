"""Finding the runs that a power cut may have damaged, and having their owners check each against its log.

A cut takes the end off every stream, and off each at a different place. The log decides what happened.
"""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterable
from typing import Any

from msgspec import Struct

from dagnats.admin.value_sweep import restore_values
from dagnats.core.state import CANCELLED, COMPLETED, TERMINAL
from dagnats.errors import Unavailable
from dagnats.jetstream import api, header_scan
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Stored
from dagnats.protocol import events, gates, names, subjects, wire
from dagnats.protocol.repair import REPAIR_RESULT, RepairRequest, RepairResult
from dagnats.protocol.times import SECOND, format_time, parse_time
from dagnats.runtime.concurrency import map_bounded
from dagnats.store import snapshots
from dagnats.store.log_positions import ack_floor
from dagnats.store.segments import Segments
from dagnats.store.store import Store

_FILLER = "history._.skipped._"  # in no shard
_FILLER_BATCH_SIZE = 1000
_SKIPPED_SEQUENCES_MAX = 5_000_000  # a number that is further ahead is no sequence of ours
_REMOVAL_WAIT_SECONDS = 0.5

_CONCURRENCY = 64
_UNANSWERED_SECONDS_MAX = 20.0
_TIMEOUT_SECONDS_MIN = 5.0
_TIMEOUT_SECONDS_MAX = 600.0
_POLL_INTERVAL_SECONDS = 0.1
_RECHECKS_MAX = 3
_NEVER_NS = (1 << 63) - 1


async def skip_used_sequences(store: Store) -> int:
    """A ticket's key holds a sequence of the log, and works only once. Returns how many were skipped.

    Segments hold such sequences too, and a run's next event must come after its archived ones.
    """
    numbers, archive = {0}, Segments(store)
    if (await archive.version())[1]:
        numbers.update(segment.last_seq for segment in await archive.stored())
    for bucket in map(store.bucket, (gates.RUN_TICKETS, gates.TASK_TICKETS)):
        async for window in header_scan.windows(store.connection, bucket.stream, bucket.prefix + ">"):
            tokens = (bucket.entry(stored).key.partition(".")[2].partition(".")[0] for stored in window)
            numbers.update(int(token) for token in tokens if token.isdecimal())
    last_seq = (await header_scan.extent(store.connection, subjects.HISTORY)).stop - 1
    count = max(0, *(number - last_seq for number in numbers if number - last_seq <= _SKIPPED_SEQUENCES_MAX))
    for done in range(0, count, _FILLER_BATCH_SIZE):
        for _ in range(min(_FILLER_BATCH_SIZE, count - done) - 1):
            store.publisher.send(_FILLER, b"")
        await store.publisher.store(_FILLER, b"")
    if await api.get_message(store.connection, subjects.HISTORY, last_by_subj=_FILLER):
        await api.request(store.connection, f"STREAM.PURGE.{subjects.HISTORY}", {"filter": _FILLER})
    return count


async def rewind_task_consumers(connection: Connection) -> int:
    """Rewind those that would never deliver a task that is in their queue. Returns how many."""
    rewound = offset = 0
    while True:
        page = await api.request(connection, f"CONSUMER.LIST.{subjects.TASKS}", {"offset": offset})
        for consumer in page["consumers"] or ():
            offset += 1
            if seq := await _first_undelivered_seq(connection, consumer):
                await api.request(
                    connection, f"CONSUMER.RESET.{subjects.TASKS}.{consumer['name']}", {"seq": seq}
                )
                rewound += 1
        if not page["consumers"] or offset >= page["total"]:
            return rewound


async def _first_undelivered_seq(connection: Connection, consumer: dict[str, Any]) -> int:
    subject = consumer["config"].get("filter_subject")
    if not subject:
        return 0
    first = await api.get_message(connection, subjects.TASKS, seq=1, next_by_subj=subject)
    end = (await header_scan.extent(connection, subjects.TASKS)).stop
    if consumer["delivered"]["stream_seq"] >= end:
        return first.seq if first else end
    if first is None or first.seq > consumer["ack_floor"]["stream_seq"]:
        return 0
    await asyncio.sleep(_REMOVAL_WAIT_SECONDS)  # a task leaves its queue a moment after its ack
    return first.seq if await api.get_message(connection, subjects.TASKS, seq=first.seq) else 0


class Repaired(Struct, frozen=True):
    checked: int  # runs
    repaired: int
    mended: dict[str, int]  # how many of each kind of thing were written or removed

    def __str__(self) -> str:
        kinds = ", ".join(f"{kind.replace('_', ' ')}: {count}" for kind, count in self.mended.items())
        return f"{self.checked} checked, {self.repaired} repaired" + (f" ({kinds})" if kinds else "")


async def repair(store: Store) -> Repaired:
    """Needs a running engine. Raises Unavailable; what was repaired by then stays so."""
    job = Repair(store)
    repaired = await job.check_all()
    # A worker may have run a task that came of a lost event. For a while, its result makes the log drop
    # that of the task's rightful run as a duplicate.
    for _ in range(_RECHECKS_MAX):
        if repaired:
            await asyncio.sleep(events.DUPLICATE_WINDOW / SECOND)
            repaired = await job.check_again(repaired)
    return job.outcome()


class Repair:
    def __init__(self, store: Store) -> None:
        self._store, self._connection = store, store.connection
        self._checked: set[str] = set()
        self._repaired: set[str] = set()
        self._changes: Counter[str] = Counter()
        self._with_values: set[str] = set()  # as their snapshots say
        self._log_ends: list[int] = []  # by shard
        self._last_dead_letter_ns = 0

    def outcome(self) -> Repaired:
        return Repaired(len(self._checked), len(self._repaired), dict(sorted((+self._changes).items())))

    async def check_all(self) -> set[str]:
        """Returns the runs that were repaired."""
        state = await api.stream_state(self._connection, subjects.DEAD_LETTERS)
        if state["last_seq"]:  # if the stream no longer knows when that was, none is written again
            self._last_dead_letter_ns = max(parse_time(state["last_ts"]), 0) or time.time_ns()
        self._changes["consumers"] += await rewind_task_consumers(self._connection)
        self._changes["sequences"] += await skip_used_sequences(self._store)
        self._log_ends = [await self._log_end(shard) for shard in range(self._store.layout.shards)]
        requests, endings = await self._read_run_resources(), await self._read_snapshots()
        for run_id, ending in endings.items():
            if not ending:
                requests.setdefault(run_id, RepairRequest(run_id))
        await self._restore_values()  # first, since a task that is sent again may need one
        repaired = await self._check(requests.values())
        await self._ask(subjects.RECHECK_WAITERS, b"", "timer process")
        # Last, since it takes longest.
        for shard in range(self._store.layout.shards):
            unproven = await self._without_proof_of_end(shard, endings)
            repaired |= await self._check(map(RepairRequest, unproven - self._checked))
        repaired |= await self._check(map(RepairRequest, endings.keys() - self._checked))
        if repaired:  # their snapshots may not have told
            await self._read_snapshots()
            self._with_values &= repaired
            await self._restore_values()
        return repaired

    async def _restore_values(self) -> None:
        for run_id in sorted(self._with_values):
            if count := await restore_values(self._store, run_id):
                self._changes["values"] += count
                self._checked.add(run_id)
                self._repaired.add(run_id)

    async def wait_for_snapshots(self) -> None:
        """Until they cover what the log has now."""
        for shard in range(self._store.layout.shards):
            end = await self._log_end(shard)
            while await ack_floor(self._store, shard) < end:
                await asyncio.sleep(_POLL_INTERVAL_SECONDS)

    async def open_runs(self) -> list[str]:
        return [run_id for run_id, ending in (await self._read_snapshots()).items() if not ending]

    async def check_tasks(self, requests: Iterable[RepairRequest]) -> set[str]:
        """For a loss of tasks alone. Returns the runs that were repaired."""
        self._last_dead_letter_ns = _NEVER_NS
        self._log_ends = [await self._log_end(shard) for shard in range(self._store.layout.shards)]
        return await self._check(requests)

    async def check_again(self, run_ids: set[str]) -> set[str]:
        requests = await self._read_run_resources()
        return await self._check(requests.get(run_id) or RepairRequest(run_id) for run_id in run_ids)

    async def _check(self, requests: Iterable[RepairRequest]) -> set[str]:
        """Check these runs and their relatives. Returns those that were repaired."""
        batch = [request for request in requests if names.is_token(request.run_id)]
        repaired: set[str] = set()
        while batch:
            self._checked.update(request.run_id for request in batch)
            relatives: set[str] = set()
            for request, result in zip(
                batch, await map_bounded(self._ask_owner, batch, _CONCURRENCY), strict=True
            ):
                relatives.update(result.relatives)
                if result.mended:
                    repaired.add(request.run_id)
                    self._changes.update(result.mended)
            batch = [RepairRequest(run_id) for run_id in relatives - self._checked if names.is_token(run_id)]
        self._repaired |= repaired
        return repaired

    async def _log_end(self, shard: int) -> int:
        last = await api.get_message(self._connection, subjects.HISTORY, last_by_subj=f"history.{shard}.*")
        return last.seq if last else 0

    async def _read_run_resources(self) -> dict[str, RepairRequest]:
        requests: dict[str, RepairRequest] = {}

        def of(run_id: str) -> RepairRequest:
            return requests.get(run_id) or requests.setdefault(run_id, RepairRequest(run_id))

        # A work queue allows no second consumer, so its bodies are read too.
        present = await header_scan.extent(self._connection, subjects.TASKS)
        async for stored in api.read(self._connection, subjects.TASKS, "task.>"):
            if stored.seq >= present.stop:
                break
            of(_last_token(stored)).task_subjects.add(stored.message.subject)
        for bucket in (gates.RUN_TICKETS, gates.TASK_TICKETS):
            async for entry in self._store.bucket(bucket).scan():
                with contextlib.suppress(wire.Unreadable):
                    ticket = wire.decode(gates.TICKET, entry.value)
                    if entry.key == gates.ticket_key(ticket.run_id, ticket.step_id, ticket.number):
                        of(ticket.run_id).tickets.add((ticket.step_id, ticket.number))
        async for entry in self._store.bucket(subjects.WAITERS).scan():
            with contextlib.suppress(wire.Unreadable):
                of(wire.decode(wire.WAITER, entry.value).run_id).waiter_keys.add(entry.key)
        return requests

    async def _read_snapshots(self) -> dict[str, str]:
        """For each run that has one, when and how it ended, or nothing if it is open."""
        bucket = self._store.bucket(snapshots.BUCKET)
        endings: dict[str, str] = {}
        async for stored in self._headers(bucket.stream, bucket.prefix + snapshots.key("*")):
            header = stored.message.header
            if status := header("Dagnats-Status"):
                ending = f"{header('Dagnats-Completed')} {status}" if status in TERMINAL else ""
                endings[_last_token(stored)] = ending
                if header(snapshots.HAS_VALUES):
                    self._with_values.add(_last_token(stored))
        return endings

    async def _without_proof_of_end(self, shard: int, endings: dict[str, str]) -> set[str]:
        """The runs whose logs do not close as their snapshots say. Takes the shard out of `endings`."""
        unproven: set[str] = set()
        seen: set[str] = set()
        async for stored in self._headers(subjects.HISTORY, f"history.{shard}.*"):
            seen.add(run_id := _last_token(stored))
            if _closes(stored, endings.get(run_id, ""), self._last_dead_letter_ns):
                unproven.discard(run_id)
            else:
                unproven.add(run_id)
        for run_id in seen:
            endings.pop(run_id, None)
        return unproven

    async def _headers(self, stream: str, subject: str) -> AsyncIterator[Stored]:
        async for window in header_scan.windows(self._connection, stream, subject):
            for stored in window:
                yield stored

    async def _ask_owner(self, request: RepairRequest) -> RepairResult:
        shard = subjects.shard_of(request.run_id, self._store.layout.shards)
        request.after_seq, request.last_dead_letter_ns = self._log_ends[shard], self._last_dead_letter_ns
        while not self._connection.fits(wire.encode(request)):  # the next repair finds the rest
            request.tickets = set(sorted(request.tickets)[: len(request.tickets) // 2])
            request.waiter_keys = set(sorted(request.waiter_keys)[: len(request.waiter_keys) // 2])
            request.task_subjects = set(sorted(request.task_subjects)[: len(request.task_subjects) // 2])
        return await self._ask(subjects.repair(shard), wire.encode(request), f"orchestrator of shard {shard}")

    async def _ask(self, subject: str, data: bytes, whom: str) -> RepairResult:
        timeout, unanswered = _TIMEOUT_SECONDS_MIN, 0.0
        while True:
            asked_at = time.monotonic()
            try:
                reply = await self._connection.request(subject, data, timeout=timeout)
            except Unavailable:
                if unanswered > _UNANSWERED_SECONDS_MAX:
                    raise Unavailable(f"no {whom} answers: a repair needs `dagnats serve` running") from None
                if time.monotonic() - asked_at > timeout / 2:  # a long log takes long to read
                    timeout = min(2 * timeout, _TIMEOUT_SECONDS_MAX)
                unanswered += time.monotonic() - asked_at + _POLL_INTERVAL_SECONDS
            else:
                if not (result := wire.decode(REPAIR_RESULT, reply.data)).later:
                    return result
                unanswered = 0.0
            await asyncio.sleep(_POLL_INTERVAL_SECONDS)


def _last_token(stored: Stored) -> str:
    return stored.message.subject.rpartition(".")[2]


def _closes(stored: Stored, ending: str, last_dead_letter_ns: int) -> bool:
    """Whether the event is what the engine writes last to a run that ended so."""
    if not ending:
        return False
    ended_at, _, status = ending.partition(" ")
    message_id = stored.message.header("Nats-Msg-Id")
    if status == CANCELLED:
        return f".{events.STEP_CANCELLED}." in message_id and ended_at <= format_time(stored.time_ns)
    if status != COMPLETED and ended_at > format_time(last_dead_letter_ns):  # its own may be lost
        return False
    note = events.WORKFLOW_COMPLETED if status == COMPLETED else events.WORKFLOW_FAILED
    return f"..{note}." in message_id and message_id.endswith(".engine")
