"""What `shard status` shows: each process reports on itself, and the shard consumers tell the lag."""

import asyncio
import time
from collections.abc import Callable

import msgspec
import psutil
from msgspec import Struct

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Subscription
from dagnats.jetstream.message import Message
from dagnats.protocol import subjects, wire
from dagnats.protocol.versions import LATEST_FORMAT
from dagnats.store.cluster import upgrades
from dagnats.store.cluster.members import Member, MemberRecord, list_members
from dagnats.store.store import Store

_REPORT_TIMEOUT_SECONDS = 2.0
_CPU_SAMPLE_SECONDS_MIN = 0.5


class ShardReport(Struct, gc=False):
    shard: int
    events_per_second: float
    runs_in_memory: int


class _Report(Struct):
    cpu_percent: float
    memory_bytes: int
    shards: list[ShardReport]


_REPORT = msgspec.json.Decoder(_Report)


class ShardStatus(Struct):
    """`node` and `pid` are None without an owner that answers."""

    shard: int
    node: str | None
    pid: int | None
    lag: int  # events that its owner has not been sent yet
    unacked: int  # events sent that no checkpoint covers yet
    events_per_second: float
    runs_in_memory: int


class ProcessStatus(Struct):
    """The figures are None for a process that does not answer."""

    role: str
    node: str
    pid: int
    cpu_percent: float | None  # of one core, since it was last asked
    memory_bytes: int | None  # resident


class Status(Struct):
    shards: list[ShardStatus]
    processes: list[ProcessStatus]
    format: int = LATEST_FORMAT  # of the store
    upgrade_waits_for: str = ""


def answer_reports(
    store: Store, member: Member, shards: Callable[[], list[ShardReport]] | None = None
) -> Subscription:
    """Answer `read_status` for this process. `shards` gives those that it owns."""
    process = psutil.Process()
    cpu_percent, sampled_at = process.cpu_percent(), time.monotonic()

    def answer(request: Message) -> None:
        nonlocal cpu_percent, sampled_at
        if not request.reply:
            return
        if time.monotonic() - sampled_at > _CPU_SAMPLE_SECONDS_MIN:
            cpu_percent, sampled_at = process.cpu_percent(), time.monotonic()
        owned = shards() if shards and member.is_valid() else []
        report = _Report(cpu_percent, process.memory_info().rss, owned)
        store.connection.publish(request.reply, wire.encode(report))

    # By slot, which outlasts a lapse. Once the process is dead, NATS tells whoever asks at once.
    return store.connection.subscribe(subjects.process_report(member.record.slot), answer)


async def read_status(store: Store) -> Status:
    members = sorted(await list_members(store), key=lambda member: (member.node, member.role, member.slot))
    shards, reports = await asyncio.gather(
        asyncio.gather(*(read_shard(store, shard) for shard in range(store.layout.shards))),
        asyncio.gather(*(_ask(store, member) for member in members)),
    )
    processes = []
    for member, report in zip(members, reports, strict=True):
        figures = (report.cpu_percent, report.memory_bytes) if report else (None, None)
        processes.append(ProcessStatus(member.role, member.node, member.pid, *figures))
        for owned in report.shards if report else []:
            shard = shards[owned.shard]
            shard.node, shard.pid = member.node, member.pid
            shard.events_per_second, shard.runs_in_memory = owned.events_per_second, owned.runs_in_memory
    await store.refresh_format()
    return Status(shards, processes, store.format, upgrades.waits_for(store.format, members))


async def read_shard(store: Store, shard: int) -> ShardStatus:
    subject = f"CONSUMER.INFO.{subjects.HISTORY}.{subjects.shard_consumer(shard)}"
    info = await api.find(store.connection, subject) or {}
    return ShardStatus(shard, None, None, info.get("num_pending", 0), info.get("num_ack_pending", 0), 0.0, 0)


async def _ask(store: Store, member: MemberRecord) -> _Report | None:
    try:
        reply = await store.connection.request(
            subjects.process_report(member.slot), timeout=_REPORT_TIMEOUT_SECONDS
        )
        return wire.decode(_REPORT, reply.data)
    except (Unavailable, ValueError):
        return None
