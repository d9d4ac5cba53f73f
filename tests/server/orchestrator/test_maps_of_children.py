"""Maps of children, pauses and approvals, through a real shard."""

import json
import time

import pytest

from dagnats.admin.retention import Retention
from dagnats.errors import Unavailable
from dagnats.protocol import subjects, wire
from dagnats.protocol.names import derived_id
from dagnats.protocol.repair import REPAIR_RESULT, RepairRequest
from dagnats.server.orchestrator import committer
from dagnats.server.orchestrator.children import Children
from dagnats.store.runs import Runs
from tests.support import until

TASK = [{"id": "a", "task": "t"}]


async def start_map(bench, data, child=TASK, input=None, **config):
    await bench.services.workflows.register({"name": "child", "steps": child})
    step = {"id": "m", "type": "map", "config": {"workflow": "child", **config}}
    run_id = await bench.start([step | ({"input": input} if input else {})], data)
    count = len(data["list"] if input else data)
    return run_id, [derived_id(run_id, f"m.map.{index}", "1") for index in range(count)]


async def logged(bench, run_id, event_type):
    async def is_logged():
        return event_type in await bench.types(run_id)

    await until(is_logged, what=event_type)


async def repair(bench, run_id):
    async def answered():
        request = wire.encode(RepairRequest(run_id))
        reply = await bench.connection.request(subjects.repair(0), request, timeout=30)
        return not (result := wire.decode(REPAIR_RESULT, reply.data)).later and result

    return await until(answered)


@pytest.mark.parametrize(("size", "is_shown"), [(10, True), (40_000, False)])
async def test_an_approval_with_no_subject_shows_an_input_that_fits(bench, size, is_shown):
    step = {"id": "ok", "type": "approval", "input": "input", "config": {"timeout": "1h"}}
    run_id = await bench.start([step], "x" * size)
    await logged(bench, run_id, "approval.requested")

    asked = json.loads((await bench.store.bucket(subjects.APPROVALS).get(f"{run_id}.ok")).value)
    expected = ("x" * size, None) if is_shown else (None, size + 2)
    assert (asked.get("input"), asked.get("input_bytes")) == expected


async def test_a_child_that_cannot_be_stored_yet_does_not_hold_up_the_next(bench, monkeypatch):
    store_start = Children._store_start

    async def all_but_the_first(self, parent, spawn):
        if spawn.step_id == "m.map.0":
            raise Unavailable("not yet")
        await store_start(self, parent, spawn)

    monkeypatch.setattr(Children, "_store_start", all_but_the_first)
    run_id, children = await start_map(bench, [0, 1])
    await bench.complete(children[1], "a", "second")
    monkeypatch.setattr(Children, "_store_start", store_start)
    await bench.complete(children[0], "a", "first")

    assert (await bench.ended(run_id))["output"] == ["first", "second"]


async def test_a_successor_starts_and_pauses_each_child_once(bench, monkeypatch):
    monkeypatch.setattr(committer, "UNSAVED_SECONDS_MAX", 3600)
    run_id, children = await start_map(bench, [0, 1, 2])
    for child in children:
        await bench.take(child, "a")
    await bench.kill_owner()
    await bench.store.append(wire.Event("workflow.paused", run_id), f"{run_id}.pause")
    monkeypatch.setattr(committer, "UNSAVED_SECONDS_MAX", 0)

    await bench.start_owner()
    await logged(bench, children[-1], "workflow.paused")

    for child in children:
        types = await bench.types(child)
        assert (types.count("workflow.started"), types.count("workflow.paused")) == (1, 1)
    assert (await repair(bench, run_id)).mended.keys() <= {"snapshots"}


async def test_items_that_cannot_start_or_report_are_collected(bench, monkeypatch):
    store_start = Children._store_start

    async def breaks_on_the_first(self, parent, spawn):
        if spawn.step_id == "m.map.0":
            raise RuntimeError("broken")
        await store_start(self, parent, spawn)

    monkeypatch.setattr(Children, "_store_start", breaks_on_the_first)
    items = {"list": [{"v": 0}, {"v": "x" * 40_000}, {}, {"v": 3}]}
    twice = {"a": "item.v", "b": "item.v"}
    run_id, children = await start_map(bench, items, input=twice, items="input.list", errors="collect")
    await bench.complete(children[3], "a", "done")

    broken, large, missing, done = (await bench.ended(run_id))["output"]
    assert "broken" in broken["error"]
    assert "bytes" in large["error"]
    assert "item.v" in missing["error"]
    assert done == {"output": "done"}


async def test_repairing_a_child_reads_its_parents_log_only_up_to_its_own_end(bench, monkeypatch):
    run_id, children = await start_map(bench, list(range(10)))
    for child in children:
        await bench.complete(child, "a")
        await bench.ended(child)
    await bench.ended(run_id)
    read, events = [], Runs.events

    async def counted(self, of, *bounds):
        async for log_entry in events(self, of, *bounds):
            read.append(of)
            yield log_entry

    monkeypatch.setattr(Runs, "events", counted)

    assert "events" not in (await repair(bench, children[4])).mended
    assert 0 < read.count(run_id) <= 2


@pytest.mark.slow
async def test_a_parent_of_more_children_than_a_message_can_name_is_repaired_and_removed(bench):
    wait = [{"id": "nap", "type": "sleep", "config": {"duration": "1h"}}]
    run_id, children = await start_map(bench, [0] * 2000, wait, max_items=2000)
    await until(lambda: bench.types(children[-1]))

    assert set((await repair(bench, run_id)).relatives) < set(children)

    await bench.services.control.cancel(run_id)
    await bench.ended(children[-1])
    await bench.acked()
    assert await Retention(bench.store).remove_runs(time.time_ns()) > len(children)
    assert await bench.types(children[0]) == await bench.types(run_id) == []
