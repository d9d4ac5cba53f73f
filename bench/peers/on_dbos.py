"""DBOS on a private PostgreSQL. In the form `step` a step runs in process; in `queue` it is a queued task.

DBOS is a library, so a worker is an app that runs a workflow for each HTTP request.
"""

import asyncio
import contextlib
import itertools
import shutil
import signal
import subprocess
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import aiohttp
import uvloop
from aiohttp import web
from dbos import DBOS

from bench.lab import HOST, BenchError, Lab
from bench.peers.systems import Driver, Setup
from bench.workloads import REAL_RETRIES, REAL_TIMEOUT_SECONDS, Item, slow_work, work

_POSTGRES = 21300
_APPS = (21301, 21302)


async def _serve(port: int, form: str, workload: str) -> None:
    is_real, poll_seconds = workload == "real", 0.01 if workload == "latency" else 0.1
    DBOS(
        config={
            "name": "bench",
            "system_database_url": f"postgresql://bench@{HOST}:{_POSTGRES}/postgres",
            "executor_id": str(port),
            "application_version": "1",
            "enable_otlp": False,
            "log_level": "WARNING",
        }
    )

    @DBOS.step(retries_allowed=is_real, max_attempts=REAL_RETRIES + 1)
    async def step(item: Item) -> Item:
        return await asyncio.wait_for(slow_work(item), REAL_TIMEOUT_SECONDS) if is_real else work(item)

    @DBOS.workflow()
    async def task(item: Item) -> Item:
        return await step(item) if is_real else work(item)

    async def queued(items: list[Item]) -> list[Item]:
        handles = [await DBOS.enqueue_workflow_async("tasks", task, item) for item in items]
        DBOS.wake_queue("tasks")
        return [await handle.get_result(polling_interval_sec=poll_seconds) for handle in handles]

    @DBOS.workflow()
    async def fan_out(items: list[Item]) -> list[Item]:
        return await (asyncio.gather(*map(step, items)) if form == "step" else queued(items))

    @DBOS.workflow()
    async def chain(item: Item, steps: int) -> Item:
        for _ in range(steps):
            item = await step(item) if form == "step" else (await queued([item]))[0]
        return item

    async def handle(request: web.Request) -> web.Response:
        flow = {"chain": chain, "fan_out": fan_out}[request.match_info["flow"]]
        return web.json_response(await flow(*await request.json()))

    DBOS.launch()
    if form == "queue":
        await DBOS.register_queue_async("tasks", polling_interval_sec=poll_seconds)
    app = web.Application()
    app.router.add_post("/{flow}", handle)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    await web.TCPSite(runner, HOST, port, backlog=1024).start()
    await asyncio.Event().wait()


async def _start_postgres(lab: Lab, durable: bool) -> None:
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
    if programs is None:
        raise BenchError("PostgreSQL is not installed: run bench/peers/install.sh")
    data = lab.dir / "pg"
    user: dict[str, Any] = {"user": "postgres", "group": "postgres"}  # it refuses to be root
    data.mkdir()
    lab.dir.chmod(0o711)
    shutil.chown(data, **user)
    flags = ("-U", "bench", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
    subprocess.run(
        [programs / "initdb", *flags, data],
        cwd=data,
        check=True,
        stdout=subprocess.DEVNULL,
        timeout=60,
        **user,
    )
    lab.spawn(
        "server", programs / "postgres", "-D", data, "-h", HOST, "-p", _POSTGRES, "-k", "",
        "--shared_buffers=256MB", f"--fsync={int(durable)}",
        stop=signal.SIGQUIT, **user,
    )  # fmt: skip
    await lab.logged("server", "ready to accept connections")


@contextlib.asynccontextmanager
async def start(lab: Lab, setup: Setup) -> AsyncIterator[Driver]:
    await _start_postgres(lab, setup.durable)
    for port in _APPS:  # one by one: the first creates the schema
        lab.python("worker", __name__, port, setup.form, setup.workload)
        await lab.listening(port)
    if setup.form == "queue":
        await asyncio.sleep(1.5)  # until every worker has noticed the queue
    turn = itertools.cycle(_APPS)

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0), raise_for_status=True) as http:

        async def post(flow: str, *arguments: object) -> object:
            async with http.post(f"http://{HOST}:{next(turn)}/{flow}", json=arguments) as response:
                return await response.json()

        yield lambda item, steps: post("chain", item, steps), lambda items: post("fan_out", items)


if __name__ == "__main__":
    uvloop.run(_serve(int(sys.argv[1]), sys.argv[2], sys.argv[3]))
