"""What NATS hears of a task that has begun and has no result yet."""

import asyncio

import pytest

from dagnats.jetstream.consumers import ensure_consumer
from dagnats.jetstream.puller import IN_PROGRESS
from dagnats.protocol import events, subjects
from dagnats.protocol.times import MILLISECOND
from dagnats.store.tasks.in_flight import InFlightTasks
from dagnats.store.tasks.queue import TaskQueue
from tests.support import until


@pytest.fixture
async def held(engine, store):
    await ensure_consumer(
        store.connection,
        subjects.TASKS,
        "workers-job",
        filter_subject="task.job.>",
        ack_wait=200 * MILLISECOND,
    )
    in_flight, taken = InFlightTasks(store, "w"), asyncio.Queue()
    queue = TaskQueue(in_flight, "job", taken.put_nowait, lambda: 1)
    await queue.open()
    queue.pull()
    await engine.send("job")
    held = await asyncio.wait_for(taken.get(), 20)
    await queue.close()
    yield held
    await in_flight.close(0)


async def test_it_is_kept_alive_again_and_again(store, held):
    answers = []
    store.connection.subscribe(f"$JS.ACK.{subjects.TASKS}.>", answers.append)

    held.begin()

    await until(lambda: len(answers) >= 3, what="three in-progress acks")
    assert {answer.data for answer in answers} == {IN_PROGRESS}


async def test_given_back_at_once_it_shows_as_started_so_that_no_saga_recalls_it(engine, store, held):
    held.begin()
    held.requeue()

    await store.publisher.flush()
    assert [event["type"] for event in await engine.events(held.task.run_id)] == [events.STEP_STARTED]
