"""The other side is a bare client, with its JSON written by hand."""

import asyncio
import json
from datetime import UTC, datetime

import pytest

from dagnats import TooLarge
from dagnats.dispatch import InvalidCapability, InvalidMessage, Message, Result, Status
from tests.support import until


async def test_a_task_has_every_field_and_a_foreign_result_is_read(dispatcher, bare, capability, unique):
    task_id = unique("id")
    optional = {
        "idempotency": "key",
        "correlation_id": "chain",
        "parent": "p",
        "root": "r",
        "timeout": 30,
        "max_attempts": 2,
        "attempt": 1,
        "prior": {"first": {"n": 2**70}},
        "submitted_by": "me",
        "tags": ["a"],
        "metadata": {"k": "v"},
    }
    created = datetime(2020, 1, 2, 3, 4, 5, tzinfo=UTC)
    future = await dispatcher.start(capability, Message(task_id, {"f": "é"}, created_at=created, **optional))
    sent = await bare.last("TASKS", f"work.{capability}.{task_id}")
    assert datetime.fromisoformat(sent.pop("submitted_at")) > created
    required = {"version": 1, "id": task_id, "inputs": {"f": "é"}, "created_at": "2020-01-02T03:04:05Z"}
    assert sent == required | optional

    answer = (
        '{"version":%d,"id":"%s","correlation_id":"chain","status":"success","outputs":[%d],"agent":"go",'
        '"attempt":1,"duration":12,"completed_at":"2020-01-02T04:04:06.000000001+01:00","metadata":null}'
    )
    for skipped in (b"{", b"[]", (answer % (2, task_id, 2)).encode()):
        await bare.nc.publish(f"done.{task_id}", skipped)
    await bare.nc.publish(f"done.{task_id}", (answer % (1, task_id, 1)).encode())
    result = await future.wait(20)
    fields = {"outputs": [1], "correlation_id": "chain", "attempt": 1, "duration": 12}
    assert result == Result(task_id, "go", Status.SUCCESS, completed_at=created.replace(second=6), **fields)
    assert future.id == task_id and future.done() and await future.wait(0) is result


async def test_empty_fields_are_left_out(dispatcher, bare, capability):
    future = await dispatcher.start(capability, Message())
    sent = await bare.last("TASKS", f"work.{capability}.{future.id}")
    assert sent.keys() == {"version", "id", "inputs", "created_at", "submitted_at"}
    assert sent["inputs"] == {}


async def test_a_foreign_task_gets_a_result(worker, bare, capability, unique):
    @worker.handle(capability)
    async def handle(message):
        await asyncio.sleep(0.02)
        return Result(message.id, "w-1", Status.SUCCESS, outputs=len(message.inputs), metadata={"k": "v"})

    task = (
        '{"version":1,"id":"ID","correlation_id":"chain","inputs":null,"new":1,'
        '"created_at":"2020-01-02T03:04:05.123456789-07:00","submitted_at":"0001-01-01T00:00:00Z"}'
    )
    await bare.send(f"work.{capability}.{unique('id')}", task.replace("ID", unique("id")).encode())
    result = await bare.last("TASKS", f"done.{unique('id')}")
    assert datetime.fromisoformat(result.pop("completed_at")).tzinfo
    assert result.pop("duration") >= 15
    assert result == {
        "version": 1,
        "id": unique("id"),
        "correlation_id": "chain",
        "status": "success",
        "outputs": 0,
        "agent": "w-1",
        "attempt": 1,
        "metadata": {"k": "v"},
    }
    await bare.drained("TASKS", f"work-{capability}")
    config = (await bare.js.consumer_info("TASKS", f"work-{capability}")).config
    assert (config.filter_subject, config.max_deliver, config.ack_wait) == (f"work.{capability}.*", 3, 600)


async def test_unreadable_tasks_are_logged_and_skipped(worker, dispatcher, bare, capability, unique, caplog):
    seen = []
    worker.handle(capability, lambda message: seen.append(message.id))
    bad = [b"", b"{", b"[]", b'{"id":"\xff"}', b"[" * 100_000, {"version": 1}, {"id": "a b"}, {"id": 7}]
    bad.append({"version": 2, "id": unique("new"), "inputs": []})
    for body in bad:
        await bare.send(f"work.{capability}.x", body)
    await bare.send(f"work.{capability}.x", {"id": unique("typed"), "inputs": {"n": 1}})
    good = await dispatcher.run(capability, Message(), timeout=20)
    await bare.drained("TASKS", f"work-{capability}")
    assert seen == [good.id]
    assert caplog.text.count("skipped the task") == len(bad) and "version 2" in caplog.text
    assert await bare.find("TASKS", f"done.{unique('new')}") is None
    assert "inputs" in (await dispatcher.future(unique("typed")).wait(20)).error


async def test_bad_input_is_refused_before_anything_is_sent(dispatcher, worker, bare, capability):
    before = await bare.count("TASKS", ">")
    for name in ("", "a b", "a.*", ">", ".a", "a..b", "a\r\n", None, "x" * 200):
        with pytest.raises(InvalidCapability):
            await dispatcher.start(name, Message())
        with pytest.raises(InvalidCapability):
            worker.handle(name, print)
    emptied = Message()
    emptied.id = ""
    for message in (
        emptied,
        {"id": "a"},
        *(Message(task_id) for task_id in ("a.b", "a b", "*", "a\n", 7)),
        Message(inputs={"n": 1}),
        Message(inputs={"n": "\ud800"}),
        Message(timeout=0.5),
        Message(max_attempts=-1),
        Message(prior={"a": float("nan")}),
        Message(created_at=datetime.fromisoformat("2020-01-01")),
    ):
        with pytest.raises(InvalidMessage):
            await dispatcher.start(capability, message)
    with pytest.raises(TooLarge):
        await dispatcher.start(capability, Message(inputs={"big": "x" * (1 << 20)}))
    with pytest.raises(InvalidMessage):
        dispatcher.future("*")
    await dispatcher.shutdown(timeout=20)  # no future is left open
    assert await bare.count("TASKS", ">") == before


async def test_a_long_task_is_kept_alive_on_a_consumer_that_exists(worker, dispatcher, bare, capability):
    name = f"work-{capability}"
    await bare.js.add_consumer(
        "TASKS", durable_name=name, filter_subject=f"work.{capability}.*", ack_wait=0.5
    )
    signs, finish = [], asyncio.Event()

    async def on_ack(message):
        signs.append(message.data)

    await bare.nc.subscribe(f"$JS.ACK.TASKS.{name}.>", cb=on_ack)
    worker.handle(capability, lambda _: finish.wait())
    future = await dispatcher.start(capability, Message())
    await until(lambda: signs.count(b"+WPI") > 5)
    finish.set()
    assert (await future.wait(20)).attempt == 1
    assert (await bare.js.consumer_info("TASKS", name)).config.ack_wait == 0.5


@pytest.mark.parametrize("answered", [False, True])
async def test_a_redelivered_task_runs_only_if_it_has_no_result(
    worker, dispatcher, bare, capability, answered
):
    name, attempts = f"work-{capability}", []
    await bare.js.add_consumer(
        "TASKS", durable_name=name, filter_subject=f"work.{capability}.*", max_deliver=3
    )
    future = await dispatcher.start(capability, Message())
    await bare.lose("TASKS", name, 1)
    if answered:
        await bare.send(f"done.{future.id}", {"version": 1, "id": future.id, "status": "success"})
    worker.handle(capability, lambda message: attempts.append(message.attempt))
    await bare.drained("TASKS", name)
    assert attempts == ([] if answered else [2])
    assert json.loads(await bare.find("TASKS", f"done.{future.id}"))["status"] == "success"
