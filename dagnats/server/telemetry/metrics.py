"""Every metric of a deployment, gathered when it is asked for."""

import asyncio
from collections.abc import Callable, Iterator

from msgspec import Struct

from dagnats.client.deployment import Deployment, Queue
from dagnats.core.state import TERMINAL
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.server.telemetry.counters import Counters, Durations, WorkflowCounters
from dagnats.server.telemetry.families import Family, Point
from dagnats.server.telemetry.readings import Sample, read_processes
from dagnats.store.cluster.members import MemberRecord, list_members
from dagnats.store.cluster.status import ShardStatus, read_shard
from dagnats.store.layout import stream_configs
from dagnats.store.store import Store

MAX_QUEUES = 200
_ROLES = ("orchestrator", "timer", "bridge")


class Metrics(Struct):
    since_ns: int  # when the counters started from nothing
    totals: Counters
    families: list[Family]


async def collect(store: Store) -> Metrics:
    """Raises Unavailable."""
    deployment, members = Deployment(store), await list_members(store)
    (stored_counters, samples), shards, queues, stored = await asyncio.gather(
        read_processes(store, members),
        asyncio.gather(*(read_shard(store, shard) for shard in range(store.layout.shards))),
        deployment.queues(),
        _stored(store, deployment),
    )
    families = [
        *_counts(stored_counters.totals),
        *_shards(shards, samples),
        *_queues(queues),
        *stored,
        *_processes(members, samples),
    ]
    for family in families:
        family.name = f"dagnats_{family.name}"
    return Metrics(stored_counters.since_ns, stored_counters.totals, families)


def _counts(totals: Counters) -> Iterator[Family]:
    workflows = sorted(totals.workflows.items())

    def each(read: Callable[[WorkflowCounters], float | Durations], **labels: str) -> list[Point]:
        return [({"workflow": name, **labels}, read(counters)) for name, counters in workflows]

    ended: list[Point] = [
        ({"workflow": name, "status": status}, counters.runs_ended.get(status, 0))
        for name, counters in workflows
        for status in sorted(TERMINAL)
    ]
    steps = each(lambda t: t.steps_completed, status="completed")
    steps += each(lambda t: t.steps_failed, status="failed")
    yield Family("runs_started_total", "counter", "Runs started.", each(lambda t: t.runs_started))
    yield Family("runs_ended_total", "counter", "Runs ended.", ended)
    yield Family("run_duration_seconds", "histogram", "From start to end.", each(lambda t: t.run_time))
    yield Family("steps_ended_total", "counter", "Steps and map items ended.", steps)
    yield Family(
        "attempts_failed_total",
        "counter",
        "Failed attempts, retried or not.",
        each(lambda t: t.attempts_failed),
    )
    yield Family(
        "step_duration_seconds", "histogram", "From ready to end, with retries.", each(lambda t: t.step_time)
    )
    yield Family("events_total", "counter", "Events applied to runs.", [({}, totals.events)])
    yield Family(
        "timer_lateness_seconds",
        "histogram",
        "From a timer's due time to its event.",
        [({}, totals.timer_lateness)],
    )


def _shards(shards: list[ShardStatus], samples: dict[str, Sample]) -> Iterator[Family]:
    lag: list[Point] = [({"shard": str(each.shard)}, each.lag) for each in shards]
    unacked: list[Point] = [({"shard": str(each.shard)}, each.unacked) for each in shards]
    unowned = max(len(shards) - sum(sample.shards for sample in samples.values()), 0)
    runs = sum(sample.runs_in_memory for sample in samples.values())
    yield Family("shard_lag_events", "gauge", "Events that the shard's owner has not been sent.", lag)
    yield Family("shard_unacked_events", "gauge", "Events that no checkpoint covers.", unacked)
    yield Family("shards_unowned", "gauge", "Shards without an owner that answers.", [({}, unowned)])
    yield Family("runs_in_memory", "gauge", "Runs that orchestrators hold.", [({}, runs)])


def _queues(queues: list[Queue]) -> Iterator[Family]:
    if len(queues) > MAX_QUEUES:
        queues = sorted(queues, key=lambda queue: (-queue.waiting, -queue.running))
        rest = queues[MAX_QUEUES:]
        queues[MAX_QUEUES:] = [Queue("(other)", sum(q.waiting for q in rest), sum(q.running for q in rest))]
    waiting: list[Point] = [({"queue": queue.name}, queue.waiting) for queue in queues]
    running: list[Point] = [({"queue": queue.name}, queue.running) for queue in queues]
    yield Family("tasks_waiting", "gauge", "Tasks that wait for a worker.", waiting)
    yield Family("tasks_running", "gauge", "Tasks that a worker has.", running)


async def _stored(store: Store, deployment: Deployment) -> list[Family]:
    dead, streams = await asyncio.gather(
        api.request(store.connection, f"STREAM.INFO.{subjects.DEAD_LETTERS}"), deployment.streams()
    )
    ours = {config["name"] for config in stream_configs(store.layout)}
    streams = [stream for stream in streams if stream.name in ours]
    messages: list[Point] = [({"stream": stream.name}, stream.messages) for stream in streams]
    sizes: list[Point] = [({"stream": stream.name}, stream.bytes) for stream in streams]
    return [
        Family("dead_letters_total", "counter", "Dead letters written.", [({}, dead["state"]["last_seq"])]),
        Family("dead_letters_stored", "gauge", "Dead letters still kept.", [({}, dead["state"]["messages"])]),
        Family("stream_messages", "gauge", "Messages in a stream or bucket.", messages),
        Family("stream_bytes", "gauge", "Size of a stream or bucket.", sizes),
    ]


def _processes(members: list[MemberRecord], samples: dict[str, Sample]) -> Iterator[Family]:
    labels = {each.slot: {"role": each.role, "node": each.node, "slot": each.slot} for each in members}

    def each(read: Callable[[Sample], float]) -> list[Point]:
        return [(labels[slot], read(sample)) for slot, sample in samples.items()]

    roles = [labels[slot]["role"] for slot in samples]
    answering: list[Point] = [({"role": role}, roles.count(role)) for role in _ROLES]
    up: list[Point] = [(labels[slot], int(slot in samples)) for slot in labels]
    yield Family("processes", "gauge", "Processes that answer.", answering)
    yield Family("process_up", "gauge", "Whether a process answers.", up)
    yield Family("process_cpu_seconds_total", "counter", "CPU time.", each(lambda r: r.cpu_seconds))
    yield Family("process_resident_memory_bytes", "gauge", "Memory.", each(lambda r: r.memory_bytes))
    yield Family("process_open_fds", "gauge", "Open files and sockets.", each(lambda r: r.open_files))
    yield Family("process_start_time_seconds", "gauge", "When it started.", each(lambda r: r.started_at))
