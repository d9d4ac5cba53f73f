import asyncio

from dagnats.protocol import events, subjects, wire
from dagnats.server.timer.run_data_cleaner import clean_run_data
from tests.support import until


async def test_only_ended_runs_lose_their_checkpoints_and_signals(store):
    buckets = [store.bucket("checkpoints"), store.bucket("signals")]
    await store.append(wire.Event(events.WORKFLOW_STARTED, "resumed"), "1")
    await store.append(wire.Event(events.WORKFLOW_RESUMED, "resumed"), "2")
    for run_id, status in {"live": "running", "resumed": "failed", "ended": "completed"}.items():
        await store.bucket("workflow_runs").put(f"run.{run_id}", wire.encode({"status": status, "seq": 1}))
        for bucket in buckets:
            await bucket.put(f"{run_id}.a.b", b"1")

    async def left(*run_ids):
        keys = [entry.key for bucket in buckets async for entry in bucket.scan()]
        return keys == [f"{run_id}.a.b" for run_id in run_ids] * 2

    release = asyncio.Event()
    await store.clock.start()
    duty = asyncio.create_task(clean_run_data(store, release))
    await until(lambda: left("live", "resumed"))
    store.connection.publish(subjects.run_ended("", "live"), b"{}")
    await until(lambda: left("resumed"))
    release.set()
    await duty
