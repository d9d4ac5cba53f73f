"""Where the task stream has many consumers, a finished task is deleted ahead of its ack."""

import asyncio
import json

import pytest

from dagnats import Worker
from dagnats.jetstream import api, puller
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.protocol import subjects
from dagnats.store.tasks import deleter
from tests.support import until
from tests.support.tasks import Engine


def overhear(store, subject):
    heard = []
    store.connection.subscribe(subject, lambda message: heard.append(json.loads(message.data)))
    return heard


@pytest.mark.parametrize(("many", "age_max", "deleted"), [(1, 60, True), (2, 60, False), (1, 0, False)])
async def test_only_young_tasks_of_a_crowded_stream_are_deleted(
    store, nats_server, monkeypatch, many, age_max, deleted
):
    monkeypatch.setattr(deleter, "MANY_CONSUMERS", many)
    monkeypatch.setattr(deleter, "_AGE_SECONDS_MAX", age_max)
    engine, worker = Engine(store), Worker(nats_server.url)
    deletes = overhear(store, f"$JS.API.STREAM.MSG.DELETE.{subjects.TASKS}")
    await engine.send("unserved")

    @worker.task("echo")
    async def echo(value):
        return value

    async def is_acked():
        return await engine.queued() == 1 and not (await engine.consumer("echo"))["num_ack_pending"]

    async with worker:
        for run_id in [await engine.send("echo", number) for number in range(70)]:
            assert (await engine.result(run_id))["type"] == "step.completed"
        await until(is_acked)
    seqs = {each["seq"] for each in deletes}
    assert seqs <= set(range(2, 72))
    assert (len(seqs) > deleter._AT_ONCE) if deleted else not seqs


async def test_a_sequence_from_before_a_reconnect_is_acked_and_not_deleted(store):
    engine, now, acks = Engine(store), asyncio.get_running_loop().time, []
    store.connection.subscribe("ack.*", lambda message: acks.append(message.subject))
    for _ in range(2):
        await engine.send("other")
    under_test, before = deleter.TaskDeleter(store.connection, 0), now()
    under_test.on_reconnect()
    under_test.take("ack.1", 1, before)
    under_test.take("ack.2", 2, now() + 1)
    await until(lambda: acks == ["ack.1", "ack.2"])
    state = await api.stream_state(store.connection, subjects.TASKS)
    assert (state["messages"], state["first_seq"]) == (1, 1)


async def test_an_idle_one_of_many_pulls_waits_longer_until_it_gets_a_message(store, monkeypatch):
    monkeypatch.setattr(puller, "EXPIRY", 0.05)
    monkeypatch.setattr(puller, "_MANY_PULLERS", 1)
    await ensure_consumer(store.connection, subjects.TASKS, "c", filter_subject="task.idle.>")
    pulls, received = overhear(store, f"$JS.API.CONSUMER.MSG.NEXT.{subjects.TASKS}.c"), []
    reader = puller.Puller(store.connection, subjects.TASKS, "c", received.append, lambda: 1)
    await until(lambda: len(pulls) > 1)
    await Engine(store).send("idle")
    await until(lambda: received and [each["expires"] for each in pulls].count(pulls[0]["expires"]) == 2)
    reader.stop()
    assert pulls[1]["expires"] == 4 * pulls[0]["expires"]
