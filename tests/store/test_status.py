import os

from dagnats.protocol import events, subjects, wire
from dagnats.store.cluster.members import Member
from dagnats.store.cluster.status import ShardReport, answer_reports, read_status


async def test_status_shows_owners_lag_and_processes(store):
    owned = subjects.shard_of("run", store.layout.shards)
    await store.append(wire.Event(events.WORKFLOW_CANCELLED, "run"), "id")
    owner = await Member.join(store, role="orchestrator", node="north", slot="a")
    silent = await Member.join(store, role="timer", node="north", slot="b")
    answer_reports(store, owner, lambda: [ShardReport(owned, 12.5, 3)])
    status = await read_status(store)
    await owner.leave()
    await silent.leave()

    shard = status.shards.pop(owned)
    assert (shard.shard, shard.node, shard.pid, shard.lag) == (owned, "north", os.getpid(), 1)
    assert (shard.events_per_second, shard.runs_in_memory) == (12.5, 3)
    assert {(other.pid, other.lag) for other in status.shards} == {(None, 0)}
    assert [(process.role, bool(process.memory_bytes)) for process in status.processes] == [
        ("orchestrator", True),
        ("timer", False),
    ]
