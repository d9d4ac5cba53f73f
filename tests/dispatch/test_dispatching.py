import asyncio
import threading

import pytest

from dagnats import PermanentError, Unavailable
from dagnats.dispatch import Closed, Dispatcher, Message, Result, Status, Timeout, Worker
from tests.support import free_port, until


async def test_workers_share_a_capability_within_their_limits(url, dispatcher, capability):
    running, most, done, go = {"a": 0, "b": 0}, {"a": 0, "b": 0}, [], asyncio.Event()

    def handler(name):
        async def handle(message):
            running[name] += 1
            most[name] = max(most[name], running[name])
            await go.wait()
            running[name] -= 1
            done.append(message.id)
            return message.inputs["n"]

        return handle

    async with Worker(url, agent="a") as a, Worker(url, agent="b") as b:
        a.handle(capability, handler("a"), concurrency=2)
        b.handle(capability, handler("b"), concurrency=3)
        futures = [await dispatcher.start(capability, Message("", {"n": str(n)})) for n in range(100)]
        await until(lambda: running == {"a": 2, "b": 3})
        go.set()
        results = [await future.wait(20) for future in futures]
    assert [result.outputs for result in results] == list(map(str, range(100)))
    assert {result.agent for result in results} == {"a", "b"}
    assert most == {"a": 2, "b": 3} and len(done) == 100


async def test_similar_capabilities_are_kept_apart(worker, dispatcher, capability):
    names = [capability + suffix for suffix in ("", ".go", "-go", "_go", ".go.test")]
    futures = [await dispatcher.start(name, Message()) for name in names]
    for name in names:
        worker.handle(name, lambda _, name=name: name)
    assert [(await future.wait(20)).outputs for future in futures] == names


async def test_the_two_sides_need_never_be_online_together(url, capability):
    message, calls = Message(), []
    async with Dispatcher(url) as first:
        await first.start(capability, message)
    async with Worker(url) as worker:
        worker.handle(capability, lambda message: calls.append(message.id) or "done")
        await until(lambda: calls)
    later = Dispatcher(url)
    assert (await later.future(message.id).wait(20)).outputs == "done"
    assert (await later.run(capability, message, timeout=20)).outputs == "done"  # and is not queued again
    await later.close()


async def test_failures_are_retried_up_to_max_attempts(worker, dispatcher, capability):
    @worker.handle(capability)
    async def handle(message):
        match message.inputs.pop("then"):
            case "recover" if message.attempt == 4:
                return "fine"
            case "permanent":
                raise PermanentError("no use")
            case "report":
                return Result(status=Status.FAILED, error="reported")
            case "cancel":
                raise asyncio.CancelledError
            case "own timeout":
                raise TimeoutError("upstream")
        raise OSError(f"broken {message.attempt}")

    cases = {
        ("raise", 0): ("failed", "broken 1", 1),
        ("raise", 2): ("failed", "broken 2", 2),
        ("recover", 9): ("success", "", 4),
        ("permanent", 3): ("failed", "no use", 1),
        ("report", 3): ("failed", "reported", 1),
        ("cancel", 1): ("failed", "CancelledError", 1),
        ("own timeout", 1): ("failed", "upstream", 1),
    }
    messages = [Message("", {"then": then}, max_attempts=most, timeout=60) for then, most in cases]
    results = await asyncio.gather(*(dispatcher.run(capability, each, timeout=20) for each in messages))
    assert [(each.status, each.error, each.attempt) for each in results] == list(cases.values())


async def test_a_task_times_out(worker, dispatcher, capability):
    stuck = threading.Event()
    worker.handle(capability, lambda _: asyncio.Event().wait())
    worker.handle(f"{capability}.plain", lambda _: stuck.wait(60), timeout=0.05)
    own, default = await asyncio.gather(
        dispatcher.run(capability, Message(timeout=1), timeout=20),
        dispatcher.run(f"{capability}.plain", Message(max_attempts=2), timeout=20),
    )
    stuck.set()
    assert (own.status, own.attempt, default.status, default.attempt) == ("timeout", 1, "timeout", 2)
    assert own.duration >= 990


@pytest.mark.parametrize(
    ("value", "cause"),
    [(object(), "no JSON form"), (["x" * (1 << 20)], "too large"), (Result(status="fine"), "status")],
)
async def test_a_result_that_cannot_be_sent_is_a_failure(worker, dispatcher, capability, value, cause):
    worker.handle(capability, lambda _: value)
    result = await dispatcher.run(capability, Message(), timeout=20)
    assert result.status is Status.FAILED and cause in result.error


async def test_a_wait_that_timed_out_can_be_repeated(worker, dispatcher, capability):
    future, abandoned = await dispatcher.start(capability, Message()), Message()
    with pytest.raises(Timeout, match=future.id):
        await future.wait(0.01)
    with pytest.raises(TimeoutError):
        await dispatcher.run(f"{capability}.nobody", abandoned, timeout=0.05)
    worker.handle(capability, lambda _: 1)
    await dispatcher.shutdown(timeout=20)
    assert (await future.wait()).outputs == 1


async def test_closing_a_dispatcher_aborts_its_futures(dispatcher, capability):
    future = await dispatcher.start(capability, Message())
    waiting = asyncio.create_task(future.wait())
    with pytest.raises(Timeout):
        await dispatcher.shutdown(timeout=0.01)
    for use in (waiting, future.wait(), dispatcher.run(capability, Message()), dispatcher.__aenter__()):
        with pytest.raises(Closed):
            await use
    with pytest.raises(Closed):
        dispatcher.future(future.id)


async def test_closing_a_worker_waits_for_its_handlers(worker, dispatcher, capability):
    started, finish = asyncio.Event(), asyncio.Event()

    @worker.handle(capability)
    async def handle(_):
        started.set()
        return await finish.wait()

    future = await dispatcher.start(capability, Message())
    await started.wait()
    closing = asyncio.create_task(worker.close())
    assert not (await asyncio.wait([closing], timeout=0.1))[0]
    with pytest.raises(Closed):
        worker.handle("another", print)
    finish.set()
    await closing
    assert (await future.wait(20)).outputs is True


async def test_shutdowns_use_up_no_deliveries(url, worker, dispatcher, capability):
    future, started = await dispatcher.start(capability, Message()), asyncio.Queue()

    async def hang(_):
        started.put_nowait(None)
        await asyncio.Event().wait()

    for _ in range(4):
        leaving = Worker(url)
        leaving.handle(capability, hang)
        await asyncio.wait_for(started.get(), 20)
        with pytest.raises(Timeout):
            await leaving.shutdown(timeout=0)
    worker.handle(capability, lambda message: message.attempt)
    assert (await future.wait(20)).outputs == 1


async def test_a_missing_server_is_named():
    url = f"nats://127.0.0.1:{free_port()}"
    outcomes = await asyncio.gather(
        Dispatcher(url).__aenter__(), Worker(url).__aenter__(), return_exceptions=True
    )
    assert all(isinstance(each, Unavailable) and url in str(each) for each in outcomes)
