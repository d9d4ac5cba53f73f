"""Whoever waits for a task hears that it, or its result, cannot be read."""

from dagnats.dispatch import Message, Status, layout
from dagnats.dispatch.futures import Futures


async def test_an_unreadable_task_fails_under_the_id_in_its_subject(
    worker, dispatcher, bare, capability, unique
):
    worker.handle(capability, print)
    await bare.send(f"work.{capability}.{unique('t')}", b"{")
    result = await dispatcher.future(unique("t")).wait(20)
    assert result.status is Status.FAILED and "task is unreadable" in result.error


async def test_a_result_with_a_bad_field_fails_its_task(dispatcher, bare, capability):
    future = await dispatcher.start(capability, Message())
    await bare.send(f"done.{future.id}", {"id": future.id, "status": "finished"})
    result = await future.wait(20)
    assert result.status is Status.FAILED and "finished" in result.error


async def test_a_step_waits_for_no_better_result_than_an_unreadable_one(dispatcher, bare, capability):
    futures = Futures(dispatcher._link.open, layout.ALL_RESULTS, strict=True)
    try:
        future = await futures.start(capability, Message())
        await bare.send(f"done.{future.id}", b"{")
        assert "result is unreadable" in (await future.wait(20)).error
    finally:
        futures.close()
