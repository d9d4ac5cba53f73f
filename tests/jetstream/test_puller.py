import pytest

from dagnats.jetstream import api
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.jetstream.puller import ACK, Puller
from tests.support import until


@pytest.fixture
async def pull(store):
    """Opens a pull on the tasks, with room for `limit[0]` in all."""
    await ensure_consumer(store.connection, "TASK_QUEUES", "c", filter_subject="task.>")
    pullers = []

    def start(received, limit, **options):
        def capacity():
            return limit[0] - len(received)

        pullers.append(Puller(store.connection, "TASK_QUEUES", "c", received.append, capacity, **options))
        return pullers[-1]

    yield start
    for puller in pullers:
        puller.stop()


async def consumer(store):
    return await api.request(store.connection, "CONSUMER.INFO.TASK_QUEUES.c")


async def test_it_takes_no_more_than_there_is_room_for(store, pull):
    for n in range(10):
        await store.publisher.store("task.a", b"%d" % n)
    received, limit = [], [3]
    puller = pull(received, limit)
    await until(lambda: len(received) >= 3)
    assert (await consumer(store))["num_pending"] == 7
    limit[0] = 10
    puller.refill()
    await until(lambda: len(received) == 10)
    assert [message.data for message in received] == [b"%d" % n for n in range(10)]


async def test_messages_larger_together_than_one_pull_all_arrive(store, pull):
    for _ in range(6):
        await store.publisher.store("task.a", b"x" * 900_000)
    pull(received := [], [100])
    await until(lambda: len(received) == 6)
    assert (await consumer(store))["num_pending"] == 0


async def test_it_pulls_again_after_a_restart_of_the_server(store, pull, nats_server):
    pull(received := [], [10])
    await store.publisher.store("task.a", b"before")
    await until(lambda: received)
    await store.connection.request(received[0].reply, ACK)
    nats_server.stop()
    nats_server.start()
    await store.publisher.store("task.a", b"after", timeout=20)
    await until(lambda: len(received) == 2)
    assert received[1].data == b"after"


async def test_a_drained_puller_takes_nothing_more(store, pull):
    puller = pull(received := [], [10])
    await store.publisher.store("task.a", b"taken")
    await until(lambda: received)
    await puller.drain()
    await store.publisher.store("task.a", b"left")
    pull(others := [], [10])
    await until(lambda: others)
    assert [message.data for message in received + others] == [b"taken", b"left"]


async def test_the_deletion_of_its_consumer_is_reported(store, pull):
    async def is_pulling():
        return (await consumer(store))["num_waiting"]

    statuses = []
    pull([], [10], on_status=statuses.append)
    await until(is_pulling)
    await api.request(store.connection, "CONSUMER.DELETE.TASK_QUEUES.c")
    await until(lambda: statuses)
    assert statuses[0].status_text == "Consumer Deleted"
