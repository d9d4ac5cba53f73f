"""Restate, one node. In the form `call` a step is a call to another service; in `run` it is `ctx.run`."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from datetime import timedelta
from typing import Any

import restate

from bench.lab import BIN, HOST, Lab
from bench.peers.systems import Driver, Setup
from bench.workloads import REAL_RETRIES, REAL_TIMEOUT_SECONDS, Item, slow_work, work

_INGRESS, _ADMIN, _FABRIC, _APP = 21100, 21101, 21102, 21103

_TIMEOUT = timedelta(seconds=REAL_TIMEOUT_SECONDS)
_RETRY = restate.InvocationRetryPolicy(initial_interval=timedelta(seconds=1), max_attempts=REAL_RETRIES + 1)
_RUN_RETRY: Any = restate.RunOptions(max_attempts=REAL_RETRIES + 1, max_duration=_TIMEOUT)

tasks, flows = restate.Service("tasks"), restate.Service("flows")


@tasks.handler()
async def task(ctx: Any, item: Any) -> Any:
    return work(item)


@tasks.handler(invocation_retry_policy=_RETRY, inactivity_timeout=_TIMEOUT, abort_timeout=_TIMEOUT)
async def slow_task(ctx: Any, item: Any) -> Any:
    return await slow_work(item)


async def _slow_local(item: Any) -> Any:
    return await slow_work(item)


async def _local(item: Any) -> Any:  # async, or the SDK would hand it to a thread
    return work(item)


def _step(ctx: Any, form: str, item: Item) -> Any:
    return ctx.service_call(task, item) if form == "call" else ctx.run_typed("step", _local, item=item)


@flows.handler()
async def chain(ctx: Any, request: Any) -> Any:
    item = request["item"]
    for _ in range(request["steps"]):
        item = await _step(ctx, request["form"], item)
    return item


@flows.handler()
async def real_chain(ctx: Any, request: Any) -> Any:
    item = request["item"]
    for _ in range(request["steps"]):
        if request["form"] == "call":
            item = await ctx.service_call(slow_task, item)
        else:
            item = await ctx.run_typed("step", _slow_local, _RUN_RETRY, item=item)
    return item


@flows.handler()
async def fan_out(ctx: Any, request: Any) -> Any:
    futures = [_step(ctx, request["form"], item) for item in request["items"]]
    return [await future for future in futures]  # faster here than restate.gather


app = restate.app([tasks, flows])


@contextlib.asynccontextmanager
async def start(lab: Lab, setup: Setup) -> AsyncIterator[Driver]:
    import aiohttp  # for the client only: keep it out of the worker

    (lab.dir / "restate.toml").write_text(f"""
        disable-telemetry = true
        disable-prometheus = true
        log-filter = "warn"
        listen-mode = "tcp"
        bind-ip = "{HOST}"
        bind-port = {_FABRIC}
        advertised-host = "{HOST}"
        default-num-partitions = 2
        ingress.bind-address = "{HOST}:{_INGRESS}"
        admin.bind-address = "{HOST}:{_ADMIN}"
        admin.disable-web-ui = true
        log-server.rocksdb-disable-wal-fsync = {"false" if setup.durable else "true"}
    """)
    lab.spawn("server", BIN / "restate-server", "--no-logo", "-c", "restate.toml")
    flags = f"--interface asginl --http 2 --no-ws --loop uvloop --host {HOST} --port {_APP} --workers 1"
    lab.spawn("worker", BIN / "granian", *flags.split(), f"{__name__}:app")
    for port in (_APP, _ADMIN, _INGRESS):
        await lab.listening(port)

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0), raise_for_status=True) as http:

        async def post(port: int, path: str, **body: object) -> object:
            async with http.post(f"http://{HOST}:{port}/{path}", json=body) as response:
                return await response.json(content_type=None)

        await post(_ADMIN, "deployments", uri=f"http://{HOST}:{_APP}")
        await asyncio.sleep(0.5)
        path = "flows/real_chain" if setup.workload == "real" else "flows/chain"
        yield (
            lambda item, steps: post(_INGRESS, path, form=setup.form, item=item, steps=steps),
            lambda items: post(_INGRESS, "flows/fan_out", form=setup.form, items=items),
        )
