"""A replicated consumer counts a delivery only once it has a quorum, so a busy one proves no recall."""

import pytest

from dagnats.errors import Unavailable
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.protocol import events
from dagnats.store import resources
from dagnats.store.store import Store
from tests.server.orchestrator.conftest import Bench
from tests.server.orchestrator.test_recall import DECLINED, Saga
from tests.support import NatsServer, until
from tests.support.servers import free_port

pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(tmp_path):
    urls, servers = [f"nats://127.0.0.1:{free_port()}" for _ in range(3)], []
    try:
        for number, url in enumerate(urls):
            (folder := tmp_path / str(number)).mkdir()
            peers = "--cluster_name", "test", "--cluster", url, "--routes", ",".join(urls)
            servers.append(NatsServer(folder, "--name", f"n{number}", *peers).start())
        yield servers
    finally:
        for server in servers:
            server.kill()


@pytest.fixture
async def bench(cluster):
    connection = await Connection.open(NatsOptions(cluster[0].url), "test", connect_timeout=10)

    async def set_up():
        try:
            return await resources.set_up(connection, shards=1, replicas=3)
        except Unavailable:
            return None

    bench = Bench(Store(connection, await until(set_up, what="the cluster", timeout=60)))
    await bench.store.clock.start()
    await bench.start_owner()
    yield bench
    await bench.kill_owner()
    await bench.services.close()


async def test_a_task_deleted_soon_after_a_delivery_is_in_doubt(bench):
    idle, busy = Saga(bench), Saga(bench)
    for saga in (idle, busy):
        await saga.add_consumer()
        await saga.start(type="map")
    await busy.pull()
    for saga in (idle, busy):
        await bench.report(saga.run_id, "charge.map.0", DECLINED, events.STEP_FAILED)

    await idle.logs(events.STEP_RECALLED)
    await busy.logs(events.TASK_MISSING)
    assert events.STEP_RECALLED not in await bench.types(busy.run_id)
