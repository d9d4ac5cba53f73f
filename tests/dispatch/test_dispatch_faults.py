import asyncio
import signal
import sys

from dagnats.dispatch import Dispatcher, Message, Worker
from tests.support import until

PROGRAM = """
import asyncio, os, sys
from dagnats.dispatch import Worker

worker = Worker(sys.argv[1])

@worker.handle(sys.argv[2])
async def handle(message):
    if "die" in message.inputs:
        os._exit(9)
    print("started", flush=True)
    await asyncio.sleep(0.3)
    return "finished"

worker.run()
"""


def launch(url, capability):
    return asyncio.create_subprocess_exec(
        sys.executable, "-c", PROGRAM, url, capability, stdout=asyncio.subprocess.PIPE
    )


async def test_sigterm_lets_a_task_finish(url, dispatcher, capability):
    future, process = await dispatcher.start(capability, Message()), await launch(url, capability)
    assert await process.stdout.readline() == b"started\n"
    process.send_signal(signal.SIGTERM)
    assert await process.wait() == 0
    assert (await future.wait(20)).outputs == "finished"


async def test_a_task_that_keeps_killing_its_worker_fails(url, worker, dispatcher, bare, capability):
    name = f"work-{capability}"
    subject = f"work.{capability}.*"
    await bare.js.add_consumer("TASKS", durable_name=name, filter_subject=subject, max_deliver=3, ack_wait=1)
    future = await dispatcher.start(capability, Message("", {"die": "yes"}))
    await bare.lose("TASKS", name, 2)
    assert await (await launch(url, capability)).wait() == 9
    worker.handle(capability, lambda _: "a fourth try")
    result = await future.wait(20)
    assert (result.status, result.error) == ("failed", "its worker died or hung 3 times")


async def test_work_carries_on_through_a_restart_of_nats(nats_server):
    started, finish = [], asyncio.Event()

    async def handle(message):
        started.append(message.id)
        return await finish.wait()

    async with Worker(nats_server.url) as worker, Dispatcher(nats_server.url) as dispatcher:
        worker.handle("code", handle, concurrency=5)
        futures = [await dispatcher.start("code", Message()) for _ in range(20)]
        await until(lambda: len(started) == 5)
        await asyncio.to_thread(nats_server.stop)
        finish.set()
        await asyncio.to_thread(nats_server.start)
        assert all([(await future.wait(30)).outputs for future in futures])
    assert sorted(started) == sorted(future.id for future in futures)


async def test_a_deleted_consumer_is_made_again(worker, dispatcher, bare, capability):
    worker.handle(capability, lambda _: "done")
    await dispatcher.run(capability, Message(), timeout=20)
    await bare.js.delete_consumer("TASKS", f"work-{capability}")
    assert (await dispatcher.run(capability, Message(), timeout=30)).outputs == "done"
