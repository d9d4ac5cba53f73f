"""Celery canvas on a private Redis, with late acks and every result stored. It is not a durable engine."""

import asyncio
import contextlib
import gc
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor

import celery

from bench.lab import BIN, HOST, Lab
from bench.peers.systems import Driver, Setup
from bench.workloads import Item, work

_REDIS = 21400
_WORKERS = 2

app = celery.Celery("bench", broker=f"redis://{HOST}:{_REDIS}/0", backend=f"redis://{HOST}:{_REDIS}/1")
app.conf.update(task_acks_late=True, worker_enable_remote_control=False)


@app.task(name="task")
def task(item: Item) -> Item:
    return work(item)


@app.task(name="join")
def join(items: list[Item]) -> list[Item]:
    return items


def _chain(item: Item, steps: int) -> object:
    return celery.chain(task.s(item), *(task.s() for _ in range(steps - 1)))().get(timeout=60)


def _fan_out(items: list[Item]) -> object:
    return celery.chord([task.s(item) for item in items])(join.s()).get(timeout=60)


@contextlib.asynccontextmanager
async def start(lab: Lab, setup: Setup) -> AsyncIterator[Driver]:
    lab.spawn(
        "server", "redis-server", "--bind", HOST, "--port", _REDIS, "--save", "",
        "--appendonly", "yes", "--appendfsync", "always" if setup.durable else "everysec",
    )  # fmt: skip
    await lab.listening(_REDIS)
    for number in range(_WORKERS):
        lab.spawn(
            "worker", BIN / "celery", "-A", __name__, "worker", "-n", f"w{number}@localhost",
            "--pool", "solo", "--concurrency", 1, "--prefetch-multiplier", 16,
            "--without-gossip", "--without-mingle", "--without-heartbeat",
        )  # fmt: skip
    await lab.logged("worker", "[queues]", _WORKERS)
    threads, loop = ThreadPoolExecutor(setup.in_flight), asyncio.get_running_loop()  # its client blocks
    try:
        yield (
            lambda item, steps: loop.run_in_executor(threads, _chain, item, steps),
            lambda items: loop.run_in_executor(threads, _fan_out, items),
        )
    finally:
        threads.shutdown(cancel_futures=True)
        gc.collect()  # results unsubscribe when they are freed, which needs Redis still up
