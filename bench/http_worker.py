"""Workers that use the HTTP bridge: `python -m bench.http_worker sdk|plain BRIDGE_URL`.

`sdk` is the Python worker, which resolves tasks in batches. `plain` sends one request for each result, as the
shortest worker in any language would. Each serves the task type of its own name.
"""

import asyncio
import contextlib
import sys

import aiohttp
import orjson
import uvloop

from bench.worker import handle
from bench.workloads import Item, in_parallel, work
from dagnats import Worker

POLLERS = 10
POLL_SIZE = 50


async def _sdk(url: str) -> None:
    async with contextlib.AsyncExitStack() as workers:
        for _ in range(POLLERS):
            worker = Worker(bridge_url=url)
            worker.task("sdk", concurrency=POLL_SIZE)(handle)
            await workers.enter_async_context(worker)
        print("ready", flush=True)
        await asyncio.Event().wait()


async def _plain(url: str) -> None:
    async with aiohttp.ClientSession(raise_for_status=True) as http:

        async def poll_and_resolve() -> None:
            while True:
                tasks = await poll(http, url, "plain", POLL_SIZE, 30_000)
                await asyncio.gather(*(complete(http, url, task) for task in tasks))

        print("ready", flush=True)
        await in_parallel(POLLERS, poll_and_resolve)


async def poll(
    http: aiohttp.ClientSession, url: str, task_type: str, most: int, timeout_ms: int
) -> list[Item]:
    body = {"task_types": [task_type], "max_tasks": most, "timeout_ms": timeout_ms}
    tasks: list[Item] = orjson.loads(await _post(http, f"{url}/v1/tasks/poll", body))
    return tasks


async def complete(http: aiohttp.ClientSession, url: str, task: Item) -> None:
    body = {"action": "complete", "output": work(task["input"])}
    await _post(http, f"{url}/v1/tasks/{task['task_id']}/resolve", body)


async def _post(http: aiohttp.ClientSession, url: str, body: object) -> bytes:
    async with http.post(
        url, data=orjson.dumps(body), headers={"Content-Type": "application/json"}
    ) as answer:
        return await answer.read()


if __name__ == "__main__":
    uvloop.run({"sdk": _sdk, "plain": _plain}[sys.argv[1]](sys.argv[2]))
