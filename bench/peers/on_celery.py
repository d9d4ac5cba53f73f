"""Celery canvas on a private Redis, with late acks and every result stored. It is not a durable engine."""

import asyncio
import contextlib
import gc
import time
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor

import celery

from bench.lab import BIN, HOST, Lab
from bench.peers.systems import Driver, Setup
from bench.workloads import REAL_HANDLER_SECONDS, REAL_RETRIES, Item, work

_REDIS = 21400
_WORKERS = 2

app = celery.Celery("bench", broker=f"redis://{HOST}:{_REDIS}/0", backend=f"redis://{HOST}:{_REDIS}/1")
app.conf.update(task_acks_late=True, worker_enable_remote_control=False)


@app.task(name="task")
def task(item: Item) -> Item:
    return work(item)


@app.task(name="slow_task", autoretry_for=(Exception,), max_retries=REAL_RETRIES, retry_backoff=True)
def slow_task(item: Item) -> Item:  # a pool of threads has no time limits
    time.sleep(REAL_HANDLER_SECONDS)
    return work(item)


@app.task(name="join")
def join(items: list[Item]) -> list[Item]:
    return items


def _chain(item: Item, steps: int, is_real: bool) -> object:
    step = slow_task if is_real else task
    return celery.chain(step.s(item), *(step.s() for _ in range(steps - 1)))().get(timeout=60)


def _fan_out(items: list[Item]) -> object:
    return celery.chord([task.s(item) for item in items])(join.s()).get(timeout=60)


@contextlib.asynccontextmanager
async def start(lab: Lab, setup: Setup) -> AsyncIterator[Driver]:
    lab.spawn(
        "server", "redis-server", "--bind", HOST, "--port", _REDIS, "--save", "",
        "--appendonly", "yes", "--appendfsync", "always" if setup.durable else "everysec",
    )  # fmt: skip
    await lab.listening(_REDIS)
    is_real = setup.workload == "real"
    pool, concurrency = ("threads", setup.in_flight) if is_real else ("solo", 1)
    for number in range(_WORKERS):
        lab.spawn(
            "worker", BIN / "celery", "-A", __name__, "worker", "-n", f"w{number}@localhost",
            "--pool", pool, "--concurrency", concurrency, "--prefetch-multiplier", 16,
            "--without-gossip", "--without-mingle", "--without-heartbeat",
        )  # fmt: skip
    await lab.logged("worker", "[queues]", _WORKERS)
    threads, loop = ThreadPoolExecutor(setup.in_flight), asyncio.get_running_loop()  # its client blocks
    try:
        yield (
            lambda item, steps: loop.run_in_executor(threads, _chain, item, steps, is_real),
            lambda items: loop.run_in_executor(threads, _fan_out, items),
        )
    finally:
        threads.shutdown(cancel_futures=True)
        gc.collect()  # results unsubscribe when they are freed, which needs Redis still up
