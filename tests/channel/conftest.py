import asyncio
import contextlib

import pytest

from dagnats.channel import AgentChannel, AgentWorker


@pytest.fixture
def name(unique):
    return unique("agent")


@pytest.fixture
async def channel(url, name):
    async with AgentChannel(name, url) as channel:
        yield channel


@pytest.fixture
async def run_agent(url, name):
    """Starts an agent whose methods are the given functions."""
    running = []

    def run(handle_task, *, max_concurrent=3, shutdown_timeout=0, nats_url=url, **methods):
        kind = type("Agent", (AgentWorker,), {"handle_task": handle_task, **methods})
        agent = kind(name, nats_url, max_concurrent, shutdown_timeout)
        agent.ended = asyncio.create_task(agent.run())
        running.append(agent)
        return agent

    yield run
    for agent in running:
        agent.stop()
        await agent.ended


@pytest.fixture
def thread(channel):
    """Waits for that many events of a thread, and returns them."""

    async def read(thread_id, count):
        async with asyncio.timeout(30), contextlib.aclosing(channel.events(thread_id)) as events:
            return [await anext(events) for _ in range(count)]

    return read
