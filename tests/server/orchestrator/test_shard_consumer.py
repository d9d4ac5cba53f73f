"""What a shard makes of its consumer's heartbeats, on a real cluster."""

import contextlib

import pytest

from dagnats.jetstream.message import Message
from dagnats.server.orchestrator import shard_consumer
from tests.server.index.test_service import replicated_store
from tests.support import until


def heartbeat(sent):
    return Message("", "", b"", b"NATS/1.0 100 Idle Heartbeat\r\nNats-Last-Consumer: %d\r\n\r\n" % sent)


async def owner_of(store, causes):
    consumer = shard_consumer.ShardConsumer(store.connection, 0, lambda *_: None, lambda: 10, causes.append)
    await consumer.take_over()
    return consumer


async def test_a_single_servers_heartbeat_shows_lost_events_at_once(store):
    causes = []
    (await owner_of(store, causes))._on_status(heartbeat(1))
    assert "went elsewhere" in str(causes[0])


@pytest.mark.slow
async def test_events_that_wait_for_a_quorum_are_lost_only_if_they_never_come(monkeypatch):
    monkeypatch.setattr(shard_consumer, "_REPLICATION_SECONDS", 0.2)
    async with contextlib.AsyncExitStack() as stack:
        causes = []
        consumer = await owner_of(await replicated_store(stack), causes)
        stack.callback(consumer.stop)
        consumer._on_status(heartbeat(2))
        assert not causes
        await until(lambda: consumer._on_status(heartbeat(2)) or causes)
