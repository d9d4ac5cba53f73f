import asyncio
import dataclasses
import threading

import pytest
from msgspec import Raw

from dagnats import InvalidInput, PermanentError, RetryAfter, TaskContext, Worker


@dataclasses.dataclass
class Size:
    width: int


async def test_handlers_of_every_shape_get_typed_input(engine, worker):
    @worker.task
    async def typed(size: "Size", ctx: TaskContext) -> Size:
        return Size(size.width + ctx.attempt)

    @worker.task()
    def plain(size: Size):
        return [size.width, threading.current_thread() is threading.main_thread()]

    @worker.task("only.context")
    async def only_context(ctx):
        return [ctx.task_type, ctx.workflow, ctx.metadata, ctx.traceparent]

    @worker.task
    def raw(data: Raw):
        return len(data)

    worker.task("wrapped")(lambda value, context: typed(Size(**value), context))
    assert (typed.__dagnats_task__, only_context.__dagnats_task__) == ("typed", "only.context")
    expected = {
        "typed": {"width": 3},
        "wrapped": {"width": 3},
        "plain": [2, False],
        "only.context": ["only.context", "flow", {"k": "v"}, "00-ab"],
        "raw": len('{"width":2}'),
    }
    async with worker:
        for queue, output in expected.items():
            run_id = await engine.send(
                queue,
                {"width": 2},
                workflow_name="flow",
                metadata={"k": "v"},
                headers="traceparent: 00-ab\r\n",
            )
            result = await engine.result(run_id)
            assert (result["type"], result["payload"]) == ("step.completed", output)
            assert (result["attempt_number"], result["iteration"]) == (1, 0)
        item = await engine.result(await engine.send("plain", {"width": 1}, step_id="a.map.7"))
        assert item["type"] == "step.map.instance.completed"
        await engine.drained()


async def test_each_kind_of_failure_is_reported_with_its_cause(engine, worker, caplog):
    caplog.set_level("ERROR", "dagnats")  # pytest-xdist cannot pass on a log with lone surrogates

    async def raises(error):
        raise error

    async def in_a_group():
        async with asyncio.TaskGroup() as group:
            group.create_task(raises(PermanentError("inner")))

    cases = [
        (lambda: raises(KeyError("k")), "KeyError: 'k'", "retriable"),
        (lambda: raises(SystemExit(3)), "SystemExit: 3", "retriable"),
        (lambda: raises(asyncio.CancelledError()), "CancelledError", "retriable"),
        (lambda: raises(ValueError("\ud800" * 2_000_000)), "ValueError: \\ud800", "retriable"),
        (lambda: raises(PermanentError("no")), "no", "non_retriable"),
        (lambda: raises(RetryAfter(1.5, "busy")), "busy", "retry_after"),
        (in_a_group, "inner", "non_retriable"),
        (lambda: asyncio.sleep(0, float("nan")), "invalid output: not JSON", "non_retriable"),
        (lambda: asyncio.sleep(0, "x" * 2_000_000), "the output is too large", "non_retriable"),
    ]

    @worker.task
    async def fails(case: int):
        return await cases[case][0]()

    async with worker:
        for case, (_, error, kind) in [*enumerate(cases), ("1", (None, "invalid input", "non_retriable"))]:
            run_id = await engine.send("fails", case)
            payload = (await engine.result(run_id))["payload"]
            assert (payload["error"][: len(error)], payload["failure_type"]) == (error, kind)
            assert payload.get("retry_after_ms") == (1500 if kind == "retry_after" else None)
            assert [event["type"] for event in await engine.events(run_id)] == ["step.started", "step.failed"]
        await engine.drained()


def generator():
    yield


@pytest.mark.parametrize(
    ("function", "options", "cause"),
    [
        (lambda: 0, {"name": "a b"}, "invalid task type"),
        (lambda: 0, {"name": "a", "group": "*"}, "invalid group"),
        (lambda: 0, {"name": "a", "concurrency": 0}, "concurrency"),
        (lambda a, b, c: 0, {"name": "a"}, "'c'"),
        (generator, {}, "generator"),
        (lambda: 0, {"name": "taken"}, "already"),
    ],
)
def test_a_handler_that_cannot_work_is_refused_at_once(function, options, cause):
    worker = Worker()
    worker.task("taken")(lambda: 0)
    with pytest.raises(InvalidInput, match=cause):
        worker.task(**options)(function)
