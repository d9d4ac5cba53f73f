import contextlib

from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.runtime import retry
from dagnats.server.orchestrator import approvals, recovery, run_timers
from tests.server.orchestrator.conftest import Bench
from tests.support import until

STEPS = [{"id": "a", "task": "t"}]
APPROVAL = [{"id": "a", "type": "approval", "config": {"timeout": "1h", "subject": "ask.me"}}]


@contextlib.asynccontextmanager
async def changed(bench, stream, **settings):
    config = (await api.request(bench.connection, f"STREAM.INFO.{stream}"))["config"]
    await api.request(bench.connection, f"STREAM.UPDATE.{stream}", config | settings)
    try:
        yield
    finally:
        await api.request(bench.connection, f"STREAM.UPDATE.{stream}", config)


async def test_a_full_queue_is_logged_and_loses_nothing(bench, caplog, monkeypatch):
    monkeypatch.setattr(retry, "_QUIET_SECONDS", 0.1)
    async with changed(bench, subjects.TASKS, max_bytes=1):
        run_id = await bench.start(STEPS)
        await until(lambda: "maximum bytes" in caplog.text)
    await bench.complete(run_id, "a")

    assert (await bench.ended(run_id))["status"] == "completed"
    assert caplog.text.count("maximum bytes") == 1


async def test_an_effect_that_meets_an_engine_error_fails_its_step(bench, monkeypatch, caplog):
    monkeypatch.setattr(approvals, "secrets", None)

    assert "engine error" in (await bench.ended(await bench.start(APPROVAL)))["error"]
    assert "Traceback" in caplog.text
    await bench.acked()


async def test_a_timer_that_meets_an_engine_error_lets_the_saga_be_undone(bench, monkeypatch):
    monkeypatch.setattr(run_timers.RunTimers, "arm", None)
    run_id = await bench.start(
        [
            {"id": "charge", "task": "t", "compensate": "refund"},
            {"id": "nap", "type": "sleep", "config": {"duration": "1h"}, "depends_on": ["charge"]},
            {"id": "refund", "task": "t"},
        ]
    )
    await bench.complete(run_id, "charge")
    await bench.complete(run_id, "refund")

    run = await bench.ended(run_id)
    assert run["status"] == "failed" and "engine error" in run["error"]


async def test_a_run_that_cannot_be_loaded_holds_up_no_other(bench, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(recovery, "load", None)
        await bench.report("broken", "a", 1)
        [letter] = await until(lambda: bench.stored(subjects.DEAD_LETTERS, "dead.broken.>"))
    assert "engine error" in letter.header("Dagnats-Dlq-Error")

    await bench.take(await bench.start(STEPS), "a")


async def test_a_sealed_queue_fails_the_step(store):
    bench = Bench(store)
    await store.clock.start()
    await bench.services.workflows.register({"name": "flow", "steps": STEPS})
    config = (await api.request(store.connection, f"STREAM.INFO.{subjects.TASKS}"))["config"]
    await api.request(store.connection, f"STREAM.UPDATE.{subjects.TASKS}", config | {"sealed": True})
    await bench.start_owner()
    run_id = next(each for each in map(str, range(999)) if subjects.shard_of(each, store.layout.shards) == 0)
    await bench.services.starter.start("flow", run_id=run_id)

    assert "sealed" in (await bench.ended(run_id))["error"]
    await bench.release_owner()
    await bench.services.close()
