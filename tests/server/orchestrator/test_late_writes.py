"""Writes that the network holds back until their shard has another owner."""

import asyncio
import contextlib

import pytest

from dagnats.jetstream import api
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol import events, subjects, wire
from dagnats.server.orchestrator.shard import Shard
from dagnats.server.timer.timers import fire_timers
from dagnats.store.definitions import Definitions
from dagnats.store.store import Store
from tests.support import until
from tests.support.proxy import Proxy

pytestmark = pytest.mark.slow

MATCH = {"left": "id", "op": "eq", "right": "input.id"}
WAIT = {"id": "paid", "type": "wait_for_event", "config": {"event": "paid", "match": MATCH, "timeout": "1h"}}
WAITERS = f"$KV.{subjects.WAITERS}.".encode()


@contextlib.asynccontextmanager
async def old_owner(bench, is_held):
    """Yields a function that replaces it once a write is held. That write lands as the block ends."""
    await bench.release_owner()
    async with Proxy(bench.connection.options.url) as proxy:
        store = await Store.open(NatsOptions(proxy.url), "old owner")
        await store.clock.start()
        sent = proxy.to_server
        sent.hold = is_held
        serving = asyncio.create_task(Shard(store, Definitions(store), 0).serve(asyncio.Event()))

        async def replace():
            await until(lambda: sent.held)
            serving.cancel()
            await asyncio.wait([serving])
            await bench.start_owner()

        try:
            yield replace
            sent.release()
            await store.connection.flush()
            await store.bucket(subjects.WAITERS).delete("after.the.late.write")
        finally:
            serving.cancel()
            await store.close()


async def waiter_of(bench, run_id):
    return await bench.store.bucket(subjects.WAITERS).get(f"paid.{run_id}.paid")


async def test_a_late_waiter_is_refused(bench):
    async with old_owner(bench, lambda frame: frame.partition(b" ")[2].startswith(WAITERS)) as replace:
        run_id = await bench.start([WAIT], {"id": 1})
        await replace()
        await until(lambda: waiter_of(bench, run_id))
        await bench.report(run_id, "paid", {}, events.WAIT_MATCHED)
        await bench.ended(run_id)
        await bench.acked()
    assert await waiter_of(bench, run_id) is None


async def test_a_late_removal_spares_the_waiter_of_a_resumed_run(bench):
    async with old_owner(bench, lambda frame: WAITERS in frame and b"KV-Operation" in frame) as replace:
        run_id = await bench.start([WAIT], {"id": 1})
        await until(lambda: waiter_of(bench, run_id))
        await bench.report(run_id, "paid", wire.Failure("no", wire.NON_RETRIABLE), events.STEP_FAILED)
        await replace()
        await bench.ended(run_id)
        await bench.acked()
        assert await waiter_of(bench, run_id) is None
        await bench.report(run_id, "", {}, events.WORKFLOW_RESUMED, attempt=0)
        await until(lambda: waiter_of(bench, run_id))
    assert await waiter_of(bench, run_id)


async def test_a_late_timer_goes_when_it_is_due_and_changes_nothing(bench):
    async with old_owner(bench, lambda frame: frame.startswith(b"HPUB sleep.")) as replace:
        run_id = await bench.start([{"id": "nap", "type": "sleep", "config": {"duration": "5s"}}])
        await replace()
        await bench.report(run_id, "", {}, events.WORKFLOW_CANCELLED, attempt=0)
        ended = await bench.ended(run_id)
        await bench.acked()
    subject = subjects.timer(run_id, "nap")
    await until(lambda: bench.stored(subjects.TIMERS, subject))

    async def is_gone():
        return not await api.get_message(bench.connection, subjects.TIMERS, last_by_subj=subject)

    release = asyncio.Event()
    firing = asyncio.create_task(fire_timers(bench.store, release))
    await until(is_gone)
    release.set()
    await firing
    await bench.acked()
    assert events.SLEEP_COMPLETED in await bench.types(run_id)
    assert await bench.ended(run_id) | {"seq": 0} == ended | {"seq": 0}
    assert not await bench.stored(subjects.DEAD_LETTERS, f"dead.{run_id}.>")
