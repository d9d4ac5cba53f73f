import asyncio

import pytest

from dagnats.jetstream import api as jetstream
from dagnats.jetstream.connection import Connection, NatsOptions
from tests.support import NatsServer, free_port, until
from tests.support.http import Api


@pytest.fixture
def cluster(tmp_path):
    routes = [f"nats://127.0.0.1:{free_port()}" for _ in range(3)]
    shared = ["--cluster_name", "test", "--routes", ",".join(routes)]
    servers = [
        NatsServer(tmp_path / f"n{n}", "--name", f"n{n}", "--cluster", route, *shared)
        for n, route in enumerate(routes)
    ]
    try:
        yield [server.start() for server in servers]
    finally:
        for server in servers:
            server.kill()


async def test_nodes_with_different_roles_share_a_replicated_store(cluster, make_server, session):
    shared = {"nats_url": ",".join(each.url for each in cluster), "replicas": 3, "shards": 2}
    engine = make_server(roles="orchestrator,timer", orchestrators=1, **shared)
    front = make_server(roles="bridge", **shared)
    await asyncio.gather(
        asyncio.to_thread(engine.start, until=lambda: "ready:" in engine.log), asyncio.to_thread(front.start)
    )
    assert not engine.is_ready()  # it has no HTTP listener
    api = Api(session, front.http)
    run_id = await api.start(await api.register("flow"))
    await api.resolve(await api.take("flow"), "complete", output=3)
    assert (await api.ended(run_id))["output"] == 3

    connection = await Connection.open(NatsOptions(shared["nats_url"]), "test")
    try:
        found = (await jetstream.request(connection, "STREAM.LIST"))["streams"]
        for stream in "WORKFLOW_HISTORY", "TASK_QUEUES":
            found += (await jetstream.request(connection, f"CONSUMER.LIST.{stream}"))["consumers"]
    finally:
        await connection.close()
    followers = {
        each.get("name") or each["config"]["name"]: len(each["cluster"]["replicas"]) for each in found
    }
    assert {"KV_workflow_runs", "STICKY_TASKS", "shard-1", "workers-flow"} < followers.keys()
    assert set(followers.values()) == {2}

    async def all_are_current():
        return (await api.get("/health/cluster")).get("current_replicas") == 3

    await until(all_are_current)
