"""Temporal's SQLite dev server, which has one history shard. A step is an activity."""

import asyncio
import contextlib
import uuid
from collections.abc import AsyncIterator
from datetime import timedelta
from typing import Any

import uvloop
from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.common import RetryPolicy
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from bench.lab import BIN, HOST, Lab
from bench.peers.systems import Driver, Setup
from bench.workloads import REAL_RETRIES, REAL_TIMEOUT_SECONDS, slow_work, work

_GRPC, _HTTP, _METRICS = 21200, 21201, 21202  # it also picks three loopback ports of its own


@activity.defn
async def task(item: Any) -> Any:
    return work(item)


@activity.defn
async def slow_task(item: Any) -> Any:
    return await slow_work(item)


def _step(item: Any) -> Any:
    return workflow.execute_activity(task, item, start_to_close_timeout=timedelta(seconds=60))


@workflow.defn
class Chain:
    @workflow.run
    async def run(self, item: Any, steps: int) -> Any:
        for _ in range(steps):
            item = await _step(item)
        return item


@workflow.defn
class RealChain:
    @workflow.run
    async def run(self, item: Any, steps: int) -> Any:
        timeout, retry = (
            timedelta(seconds=REAL_TIMEOUT_SECONDS),
            RetryPolicy(maximum_attempts=REAL_RETRIES + 1),
        )
        for _ in range(steps):
            item = await workflow.execute_activity(
                slow_task, item, start_to_close_timeout=timeout, retry_policy=retry
            )
        return item


@workflow.defn
class FanOut:
    @workflow.run
    async def run(self, items: Any) -> Any:
        return await asyncio.gather(*map(_step, items))


async def _serve() -> None:
    worker = Worker(
        await Client.connect(f"{HOST}:{_GRPC}"),
        task_queue="bench",
        workflows=[Chain, RealChain, FanOut],
        activities=[task, slow_task],
        workflow_runner=UnsandboxedWorkflowRunner(),
    )
    print("ready", flush=True)
    await worker.run()


@contextlib.asynccontextmanager
async def start(lab: Lab, setup: Setup) -> AsyncIterator[Driver]:
    dynamic = {
        "frontend.enableServerVersionCheck": "false",
        "system.enableActivityEagerExecution": "true",
        # The stock 20 batches better under load, but costs 50 ms a hop.
        "history.transferProcessorMaxPollRPS": 1000 if setup.workload == "latency" else 20,
        "matching.numTaskqueueReadPartitions": 1,
        "matching.numTaskqueueWritePartitions": 1,
    }
    lab.spawn(
        "server", BIN / "temporal", "server", "start-dev", "--headless", "--db-filename", "temporal.db",
        "--disable-config-file", "--disable-config-env",
        "--ip", HOST, "--port", _GRPC, "--http-port", _HTTP, "--metrics-port", _METRICS,
        "--sqlite-pragma=journal_mode=WAL",
        f"--sqlite-pragma=synchronous={'FULL' if setup.durable else 'OFF'}",
        *(f"--dynamic-config-value={key}={value}" for key, value in dynamic.items()),
        env={"TEMPORAL_VERSION_CHECK_DISABLED": 1},
    )  # fmt: skip
    await lab.logged("server", f":{_GRPC}")
    lab.python("worker", __name__)
    await lab.logged("worker", "ready")
    client = await Client.connect(f"{HOST}:{_GRPC}")

    def execute(flow: Any, *arguments: object) -> Any:
        return client.execute_workflow(flow.run, args=arguments, id=uuid.uuid4().hex, task_queue="bench")

    chain = RealChain if setup.workload == "real" else Chain
    yield lambda item, steps: execute(chain, item, steps), lambda items: execute(FanOut, items)


if __name__ == "__main__":
    uvloop.run(_serve())
