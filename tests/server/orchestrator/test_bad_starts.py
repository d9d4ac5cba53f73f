import asyncio

from msgspec import Raw

from dagnats.admin.retention import Retention
from dagnats.protocol import wire
from dagnats.protocol.names import derived_id, new_id
from dagnats.protocol.times import SECOND, parse_time
from dagnats.store import run_starts, snapshots

STEPS = [{"id": "a", "task": "t"}]


async def start_with(bench, **fields):
    await bench.services.workflows.register({"name": "flow", "steps": STEPS})
    revision = (await bench.services.definitions.latest("flow")).revision
    start, run_id = wire.Start(**{"workflow": "flow", "revision": revision} | fields), new_id()
    await bench.store.append(wire.Event("workflow.started", run_id, payload=Raw(wire.encode(start))), run_id)
    return run_id


async def test_a_bad_name_fails_the_run(bench):
    run = await bench.ended(await start_with(bench, rules=2, parent_run_id="my parent"))

    assert run["status"] == "failed" and "parent_run_id" in run["error"]
    await bench.acked()


async def test_bad_names_under_the_first_rules_do_not_stop_the_shard(bench):
    for fields in (
        {"parent_run_id": "my parent"},
        {"parent_run_id": "parent", "parent_step_id": "a\r\nNats-Expected-Stream: other"},
        {"listener": "a b c"},
        {"workflow": "w" * 40_000},
    ):
        run_id = await start_with(bench, **fields)
        await bench.complete(run_id, "a")
        assert (await bench.ended(run_id))["status"] == "completed"
    await bench.acked()


async def test_starts_after_a_late_result_make_one_run(bench, monkeypatch):
    monkeypatch.setattr(run_starts, "_QUIET_TIME", 0)
    await bench.services.workflows.register({"name": "flow", "steps": STEPS})
    run_id = new_id()
    await bench.report(run_id, "a", "late")
    await asyncio.gather(*(bench.services.starter.start("flow", run_id=run_id) for _ in range(5)))
    await bench.complete(run_id, "a", "new")

    assert (await bench.ended(run_id))["output"] == "new"
    assert (await bench.types(run_id)).count("workflow.started") == 1


async def test_a_key_starts_its_removed_run_again_only_once_the_log_has_forgotten_it(bench, monkeypatch):
    monkeypatch.setattr(run_starts, "_QUIET_TIME", quiet := SECOND // 2)
    run_id, starter = await start_with(bench), bench.services.starter  # its id is no longer a duplicate
    await starter.keys.claim(derived_id("flow", "again"), run_id)
    await bench.complete(run_id, "a")
    ended_ns = parse_time((await bench.ended(run_id))["completed_at"])
    await bench.acked()
    await Retention(bench.store).remove_runs(ended_ns)
    removal = await bench.store.bucket(snapshots.BUCKET).latest(snapshots.key(run_id))
    assert removal.deleted

    assert await starter.start("flow", idempotency_key="again") == run_id
    assert parse_time((await bench.services.runs.load(run_id)).created_at) >= removal.time_ns + quiet


async def test_an_empty_value_is_no_idempotency_key(bench):
    async def starts(value):
        return {await bench.start(STEPS, {"order": value}, idempotency_key="order") for _ in range(2)}

    assert [len(await starts(value)) for value in ("", [], {}, 0, False)] == [2, 2, 2, 1, 1]
