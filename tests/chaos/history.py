"""All that the checker judges, read from the store into plain data."""

import asyncio
import time
from dataclasses import dataclass, field
from typing import Any

import orjson

from dagnats.core.view import run_output
from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.protocol import events, gates, subjects, wire
from dagnats.protocol.versions import FIRST_RULES
from dagnats.store.archive import Archive
from dagnats.store.definitions import Definitions
from dagnats.store.runs import Runs, read_event
from dagnats.store.segments import Record, SegmentGone, Segments, current
from dagnats.store.store import Store
from tests.chaos.ledger import Entry, StepRun
from tests.chaos.workflows import tick_of

REVISITED = "revisited"  # a workflow whose users judge their runs themselves
_EMPTIED_BUCKETS = (gates.RUN_TICKETS, gates.TASK_TICKETS, "event_waiters")
_EMPTIED_STREAMS = (subjects.TASKS, subjects.DEAD_LETTERS)
_READS_AT_ONCE = 16


@dataclass
class Accepted:
    """A start that was confirmed. The event of a trigger is confirmed without a run id."""

    workflow: str
    n: int
    run_id: str = ""
    rules: int | None = None  # those that the run must have, if that is certain


@dataclass
class Outage:
    """A kill, freeze, broken link or change of leader, and the workers whose results or acks it may cost."""

    description: str
    workers: tuple[str, ...]
    began_ns: int
    ended_ns: int
    releases_from_ns: int | None = None  # from when writes arrive that it held back, if it holds any


@dataclass
class StoredTimer:
    subject: str
    stored_ns: int
    is_due: bool


@dataclass
class Session:
    """One connection of a process to a server, as its link saw it."""

    process: str
    name: str
    server: str
    opened_ns: int
    closed_ns: int | None = None

    def is_open_at(self, time_ns: int) -> bool:
        return self.opened_ns <= time_ns and (self.closed_ns is None or time_ns < self.closed_ns)


@dataclass
class Partition:
    """A time in which `server` was of no use, and nothing else was wrong."""

    description: str
    server: str
    began_ns: int
    ended_ns: int
    probes: list[tuple[str, int]]  # the workflow and `n` of the runs that were started once all had to move


@dataclass
class Event:
    seq: int
    time_ns: int
    type: str
    step_id: str = ""
    due_ns: int = 0
    payload: Any = None
    message_id: str = ""
    turn: int = 0  # of the function that wrote it


@dataclass
class RunRecord:
    id: str
    events: list[Event] = field(default_factory=list)
    status: str = "unknown"
    output: object = None
    snapshot_fault: str = ""
    is_archived: bool = False

    @property
    def has_start(self) -> bool:
        return self.events[0].type == events.WORKFLOW_STARTED

    @property
    def workflow(self) -> str:
        return str(self.events[0].payload["workflow"])

    @property
    def n(self) -> int:
        given = self.events[0].payload["input"]
        return tick_of(given) if given.get("trigger") == "cron" else int(given.get("data", given)["n"])

    @property
    def rules(self) -> int:
        return int(self.events[0].payload.get("rules", FIRST_RULES))

    @property
    def was_skipped(self) -> bool:
        """As a singleton, because another run had the lock."""
        verdicts = (
            each.type for each in self.events if each.type in (events.SLOT_GRANTED, events.SLOT_DENIED)
        )
        return next(verdicts, "") == events.SLOT_DENIED


@dataclass
class History:
    accepted: list[Accepted]
    runs: list[RunRecord]
    orders: list[int] = field(default_factory=list)  # the `n` of each stored event that fires the trigger
    leftovers: list[str] = field(default_factory=list)
    timers: list[StoredTimer] = field(default_factory=list)
    copies: dict[str, int] = field(default_factory=dict)  # of each stream and durable consumer
    ledger: list[Entry] = field(default_factory=list)
    step_runs: list[StepRun] = field(default_factory=list)
    outages: list[Outage] = field(default_factory=list)
    partitions: list[Partition] = field(default_factory=list)
    sessions: list[Session] = field(default_factory=list)
    scheduled_ns: tuple[int, int] = (0, 0)  # from when until when the cron triggers owe their ticks


async def read_history(store: Store, accepted: list[Accepted], trigger_event: str) -> History:
    connection = store.connection
    runs: dict[str, RunRecord] = {}
    for run_id, stored in await _read_log(store):
        event = read_event(run_id, stored.data)
        payload = orjson.loads(bytes(event.payload) or b"null")
        runs.setdefault(run_id, RunRecord(run_id)).events.append(
            Event(
                stored.seq,
                stored.time_ns,
                event.type,
                event.step_id,
                event.due_ns,
                payload,
                stored.message_id,
                event.iteration or 0,
            )
        )
    reader, places = Runs(store, Definitions(store)), asyncio.Semaphore(_READS_AT_ONCE)

    async def complete(record: RunRecord) -> None:
        async with places:
            record.snapshot_fault = await reader.snapshot_difference(record.id)
            record.is_archived = await store.shared(Archive).has(record.id)
            if record.is_archived and not await reader.saved_status(record.id):
                record.snapshot_fault = ""
            if run := await reader.load(record.id):
                record.status = run.status
                if any(event.type == events.WORKFLOW_COMPLETED for event in record.events):
                    record.output = orjson.loads(bytes(run_output(run)) or b"null")

    await asyncio.gather(*map(complete, runs.values()))
    orders = api.read(connection, subjects.EVENTS, f"event.{trigger_event}")
    return History(
        accepted,
        [run for run in runs.values() if not (run.has_start and run.workflow == REVISITED)],
        [orjson.loads(stored.message.data)["n"] async for stored in orders],
        await read_leftovers(store),
        await read_timers(store),
        await _read_copies(store),
    )


async def _read_log(store: Store) -> list[tuple[str, Record]]:
    """The stream first, since an event leaves it only once the archive has it."""
    found: dict[int, tuple[str, Record]] = {}
    async for stored in api.read(store.connection, subjects.HISTORY, "history.>"):
        message = stored.message
        record = Record(stored.seq, stored.time_ns, message.header("Nats-Msg-Id"), message.data)
        found[stored.seq] = message.subject.rpartition(".")[2], record
    archive = Segments(store)
    for segment in current(await archive.stored()) if (await archive.version())[1] else ():
        try:
            runs = await archive.read(segment)
        except SegmentGone as error:
            raise Unavailable(str(error)) from None
        found |= {each.seq: (entry.summary.run_id, each) for entry, records in runs for each in records}
    return [found[seq] for seq in sorted(found)]


async def read_leftovers(store: Store) -> list[str]:
    """The subjects of tickets, waiters, tasks and dead letters, and the shards with open events."""
    found: list[str] = []
    for name in _EMPTIED_BUCKETS:
        found += [entry.message.subject async for entry in store.bucket(name).scan()]
    for stream in _EMPTIED_STREAMS:
        found += [stored.message.subject async for stored in api.read(store.connection, stream, ">")]
    for shard in map(subjects.shard_consumer, range(store.layout.shards)):
        info = await api.request(store.connection, f"CONSUMER.INFO.{subjects.HISTORY}.{shard}")
        if open_events := info["num_pending"] + info["num_ack_pending"]:
            found.append(f"{open_events} events of {shard}")
    return found


async def read_timers(store: Store) -> list[StoredTimer]:
    return [
        StoredTimer(
            stored.message.subject,
            stored.time_ns,
            wire.decode(wire.TIMER, stored.message.data).due_ns <= time.time_ns(),
        )
        async for stored in api.read(store.connection, subjects.TIMERS, ">")
    ]


async def _read_copies(store: Store) -> dict[str, int]:
    copies: dict[str, int] = {}
    for stream in (await api.request(store.connection, "STREAM.LIST"))["streams"]:
        name = stream["config"]["name"]
        copies[name] = 1 + len(stream["cluster"].get("replicas", ()))
        for consumer in (await api.request(store.connection, f"CONSUMER.LIST.{name}"))["consumers"]:
            if "durable_name" in consumer["config"]:  # a follower's holds no state, and is made anew
                copies[f"{name}.{consumer['name']}"] = 1 + len(consumer["cluster"].get("replicas", ()))
    return copies
