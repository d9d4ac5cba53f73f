"""A worker process: `python -m chaos.worker URL`, with the URL of NATS or of a bridge."""

import asyncio
import logging
import sys

from chaos.workflows import Json, item_count
from dagnats import PermanentError, RetryAfter, TaskContext, Worker


async def mark(value: Json, ctx: TaskContext) -> Json:
    return value | {"trail": [*value.get("trail", []), ctx.step_id.partition(".")[0]]}


async def linger(value: Json, ctx: TaskContext) -> Json:
    await asyncio.sleep(0.3 if ctx.task_type == "linger" else 0.06)
    return await mark(value, ctx)


async def split(value: Json) -> list[Json]:
    return [value | {"item": item} for item in range(item_count(value["n"]))]


async def flaky(value: Json, ctx: TaskContext) -> Json:
    if ctx.attempt == 1:
        raise RetryAfter(1, "the first attempt always fails")
    return await mark(value, ctx)


async def unwrap(firing: Json, ctx: TaskContext) -> Json:
    return await mark(firing["data"], ctx)


async def refuse(_: Json) -> None:
    raise PermanentError("refused")


async def undo(request: Json) -> object:
    return request["original_output"]


def main(url: str) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    worker = Worker(bridge_url=url) if url.startswith("http") else Worker(url)
    for handler in (mark, linger, split, flaky, unwrap, refuse, undo):
        worker.task(handler)
    worker.task("limited")(linger)
    worker.task("rated")(mark)
    worker.run()


if __name__ == "__main__":
    main(sys.argv[1])
