import asyncio
import contextlib

import aiohttp
import pytest

from bench.cluster import SERVERS, Cluster
from bench.lab import HOST, Lab
from dagnats.client.services import Services
from dagnats.errors import NotFound, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol import subjects
from dagnats.store import resources, snapshots
from dagnats.store.cluster import members
from dagnats.store.store import Store
from tests.chaos.network import Network
from tests.support.waiting import until

BUCKETS = (snapshots.BUCKET, "workflow_defs", "workflow_revisions", "scheduled_runs", members.BUCKET)


async def meta_leader(cluster):
    async with aiohttp.ClientSession() as http, http.get(f"http://{HOST}:{cluster.monitors[0]}/jsz") as reply:
        return (await reply.json())["meta_cluster"]["leader"]


async def lead(connection, stream, server):
    with contextlib.suppress(Unavailable):
        info = await api.request(connection, f"STREAM.INFO.{stream}", timeout=1)
        if info["cluster"].get("leader") == server:
            return all(replica["current"] for replica in info["cluster"]["replicas"])
        await api.request(
            connection, f"STREAM.LEADER.STEPDOWN.{stream}", {"placement": {"preferred": server}}
        )
    return False


async def has_another_leader(connection, deposed):
    with contextlib.suppress(Unavailable):
        info = await api.request(connection, f"STREAM.INFO.{subjects.HISTORY}", timeout=0.3)
        return info["cluster"].get("leader", deposed) != deposed
    return False


async def set_up(connection):
    with contextlib.suppress(Unavailable):
        return await resources.set_up(connection, replicas=3)


async def outcomes(store):
    services = Services(store)
    calls = (
        services.control.cancel("run"),
        services.control.resume("run"),
        services.approvals.decide("run", "step", granted=True, token=None),
        services.scheduler.cancel("run"),
        services.definitions.latest("flow"),
        services.definitions.revision("revision"),
        services.definitions.delete("flow"),
        members.is_alive(store, "slot", "member"),
    )
    return await asyncio.gather(*calls, return_exceptions=True)


@pytest.mark.slow
async def test_a_leader_that_was_replaced_gives_no_final_refusal():
    async with contextlib.AsyncExitStack() as cleanup:
        lab = cleanup.enter_context(Lab())
        cluster = Cluster(lab, "2m")
        network = Network(lab, ["client"])
        await network.open(cleanup)
        for name in SERVERS:
            lab.spawn(name, *cluster.command(name))
        await lab.until(cluster.is_healthy, "the NATS cluster", pause=0.1)
        # Any other server stops answering once it misses the meta leader, which hides the fault.
        deposed = await meta_leader(cluster)
        links = sorted(network.client_links, key=lambda link: link.server != deposed)
        minority, majority = [await Connection.open(NatsOptions(link.url), "test") for link in links[:2]]
        cleanup.push_async_callback(majority.close)
        store = Store(minority, await until(lambda: set_up(minority)))
        cleanup.push_async_callback(store.close)
        for stream in (subjects.HISTORY, *(f"KV_{bucket}" for bucket in BUCKETS)):
            await until(lambda stream=stream: lead(minority, stream, deposed))
        *refusals, is_alive = await outcomes(store)
        assert [type(each) for each in refusals] == [NotFound] * 7
        assert is_alive is False

        for route in network.routes_of(deposed):
            cleanup.enter_context(route.black_hole())
        await until(lambda: has_another_leader(majority, deposed), timeout=40)
        answers = await outcomes(store)
        assert all(isinstance(each, Unavailable) for each in answers), answers
