import asyncio
import sys
import time

from dagnats import Client
from dagnats.jetstream import api
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol import subjects, timers, wire
from dagnats.store.store import Store
from tests.support import until

NAP = {"name": "nap", "steps": [{"id": "nap", "type": "sleep", "config": {"duration": "5m"}}]}


async def test_a_node_that_is_an_hour_ahead_steals_no_lease_and_fires_no_timer_early(make_server, request):
    right = make_server(roles="orchestrator", orchestrators=1, shards=1)
    await asyncio.to_thread(right.start, until=lambda: "ready:" in right.log)
    store = await Store.open(NatsOptions(right.nats_url), "test")
    lease = await store.bucket("leases").get("orchestrator.0")
    wrong = make_server(roles="orchestrator,timer", orchestrators=1, nats_url=right.nats_url)
    command = [sys.executable, "-m", "tests.chaos.wrong_clock", "3600", "serve"]
    env = wrong.env | {"PYTHONPATH": str(request.config.rootpath)}
    await asyncio.to_thread(wrong._launch, command, lambda: "ready:" in wrong.log, env)

    async def timer_of(run_id):
        return await api.get_message(store.connection, subjects.TIMERS, last_by_subj=f"sleep.{run_id}.>")

    async def marker_has_fired():
        return await timer_of("marker") is None

    async with Client(right.nats_url) as client:
        run = await client.start(await client.register(NAP))
        await until(lambda: timer_of(run.id))
        # By the wrong clock the run's timer is overdue as well, and it is ahead of this one in the stream.
        marker = wire.Timer(timers.SLEEP_COMPLETE, "marker", time.time_ns() + 3 * 10**8, "nap")
        await store.publisher.store(subjects.timer("marker", "nap"), wire.encode(marker))
        await until(marker_has_fired)

        assert await run.status() == "running"
    assert await timer_of(run.id)
    assert (await store.bucket("leases").get("orchestrator.0")).revision == lease.revision
    await store.close()
