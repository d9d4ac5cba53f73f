"""A bridge whose messages to NATS are held back."""

import asyncio

import pytest

from tests.support import until
from tests.support.proxy import Proxy
from tests.support.tasks import Engine


@pytest.fixture
async def proxy(nats_server, store):
    async with Proxy(nats_server.url) as proxy:
        yield proxy


@pytest.fixture
async def post(proxy, make_server, session):
    bridge = await asyncio.to_thread(make_server(nats_url=proxy.url, roles="bridge").start)

    async def post(path, **body):
        async with session.post(f"{bridge.http}/v1/tasks/{path}", json=body) as response:
            return response.status, await response.json() if path == "poll" else None

    return post


async def test_a_task_outlasts_a_poll_that_ends_before_its_answer(store, proxy, post):
    run_id = await Engine(store).send("job", attempt=2)
    sent = proxy.to_server
    sent.hold = lambda frame: b"KV_checkpoints" in frame
    poll = asyncio.create_task(post("poll", task_types=["job"], timeout_ms=20_000))
    await until(lambda: sent.held)
    poll.cancel()

    await until(lambda: any(frame.startswith(b"PUB $JS.ACK") for frame in sent.passed))
    sent.release()

    _, tasks = await post("poll", task_types=["job"], timeout_ms=10_000)
    assert [task["run_id"] for task in tasks] == [run_id]


async def test_a_result_is_confirmed_only_once_it_is_stored(store, proxy, post):
    run_id = await Engine(store).send("job")
    await post("poll", task_types=["job"], timeout_ms=20_000)
    sent = proxy.to_server
    sent.hold = lambda frame: b'"step.completed"' in frame
    resolve = asyncio.create_task(post(f"{run_id}.a/resolve", action="complete"))
    await until(lambda: sent.held)

    await post("poll", task_types=["idle"], timeout_ms=1)  # an early answer would be here before this one

    assert not resolve.done()
    sent.release()
    assert await resolve == (200, None)
