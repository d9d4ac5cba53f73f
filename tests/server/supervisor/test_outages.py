"""While NATS cannot store, new work is refused and accepted work is kept."""

import asyncio

import psutil
import pytest

from dagnats.jetstream import api as jetstream
from tests.support import until
from tests.support.http import Api


async def test_work_resumes_after_nats_was_away_and_full(make_server, nats_server, store, session):
    server = await asyncio.to_thread(make_server(nats_url=nats_server.url, orchestrators=1).start)
    api = Api(session, server.http)
    flow = await api.register("flow")
    accepted = await api.start(flow, 1)
    [bridge] = [each["pid"] for each in (await api.get("/shards"))["processes"] if each["role"] == "bridge"]

    async def refused(cause):
        answer = await api.call("POST", "/runs", {"workflow": flow})
        assert (answer.status, answer.headers["Retry-After"]) == (503, "1")
        assert cause in answer.body

    async def limit_history(max_msgs):
        info = await jetstream.request(store.connection, "STREAM.INFO.WORKFLOW_HISTORY")
        config = info["config"] | {"max_msgs": max_msgs}
        await jetstream.request(store.connection, "STREAM.UPDATE.WORKFLOW_HISTORY", config)

    nats_server.stop()
    await refused("NATS")
    assert [(await api.call("GET", path)).status for path in ("/health", "/ready")] == [503, 503]
    psutil.Process(bridge).kill()
    await until(lambda: "answering 503" in server.log)
    await refused("not connected to NATS")
    nats_server.start()
    await until(lambda: store.connection.connected)
    await until(lambda: asyncio.to_thread(server.is_ready), 40)

    await limit_history(1)
    await refused("maximum messages exceeded")
    await limit_history(-1)

    await api.resolve(await api.take(flow), "complete", output="kept")
    assert (await api.ended(accepted))["output"] == "kept"
    await api.start(flow)
    assert "Traceback" not in server.log


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs prlimit")
async def test_the_embedded_server_comes_back_after_a_failed_write(make_server, session):
    server = await asyncio.to_thread(make_server(roles="bridge").start)
    api = Api(session, server.http)
    accepted = await api.start(await api.register("flow"), "before")
    [nats] = [each for each in server.family() if each.name() == "nats-server"]
    nats.rlimit(psutil.RLIMIT_FSIZE, (100_000, 100_000))  # as a full disk, until it is restarted
    await api.call("POST", "/runs", {"workflow": "flow", "input": "x" * 200_000})
    await until(lambda: "could not write" in server.log and not nats.is_running())

    async def starts_again():
        return (await api.call("POST", "/runs", {"workflow": "flow"})).status == 201

    await until(starts_again, 40)
    assert (await api.get(f"/runs/{accepted}"))["input"] == "before"
