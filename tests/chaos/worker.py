"""A worker process: `python -m tests.chaos.worker NAME URL SHUTDOWN_TIMEOUT`, on NATS or on a bridge.

A handler's effect is the last thing that it does, with no `await` after it. So a handler that a stop
cancels has had none, and a graceful stop is no reason for a repeat.
"""

import asyncio
import logging
import random
import sys
from pathlib import Path

from dagnats import PermanentError, RetryAfter, TaskContext, Worker
from tests.chaos.ledger import DO, UNDO, Ledger
from tests.chaos.workflows import ORDER_LINES, REFUSED_LINE, WIDE_ITEMS, Json, item_count, tick_of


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


async def tick(firing: Json, ctx: TaskContext) -> Json:
    return await mark({"n": tick_of(firing)}, ctx)


async def order(value: Json) -> list[Json]:
    return [value | {"item": line} for line in range(ORDER_LINES)]


async def spread(value: Json) -> list[Json]:
    return [value | {"item": item} for item in range(WIDE_ITEMS)]


async def refuse(_: Json) -> None:
    await _work(1.0)
    raise PermanentError("refused")


class Payments:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    async def charge(self, value: Json, ctx: TaskContext) -> Json:
        await _work(0.8 if ctx.task_type == "scarce" else 0.5)
        if value.get("item") == REFUSED_LINE:
            raise PermanentError("refused")
        receipt = await mark(value, ctx)
        self._ledger.record(ctx.run_id, DO, _effect_of(receipt))
        return receipt

    async def book(self, value: Json, ctx: TaskContext) -> Json:
        """Most items of a batch end together, and a few keep it open for a fault to hit."""
        if value["n"] % 2 and value["item"] % 30 == 7:
            await _work(1.5)
        receipt = await mark(value, ctx)
        self._ledger.record(ctx.run_id, DO, _effect_of(receipt))
        return receipt

    async def refund(self, request: Json, ctx: TaskContext) -> None:
        await self._undo(_effects_in(request), ctx)

    async def refund_from_checkpoint(self, request: Json, ctx: TaskContext) -> None:
        """Given the checkpoint of its call for another step, it would undo that step again."""
        if (effects := await ctx.load_checkpoint()) is None:
            await ctx.checkpoint(effects := _effects_in(request))
        await self._undo(effects, ctx)

    async def _undo(self, effects: list[str], ctx: TaskContext) -> None:
        await _work(0.3)
        for effect in effects:
            self._ledger.record(ctx.run_id, UNDO, effect)


def _effect_of(receipt: Json) -> str:
    step: str = receipt["trail"][-1]
    return f"{step}.{receipt['item']}" if "item" in receipt else step


def _effects_in(request: Json) -> list[str]:
    output = request["original_output"]
    return [_effect_of(receipt) for receipt in (output if isinstance(output, list) else [output])]


async def _work(longest: float) -> None:
    """Some tasks end before their worker writes `step.started`."""
    await asyncio.sleep(0 if random.random() < 0.25 else random.uniform(0, longest))


def main(name: str, url: str, shutdown_timeout: float) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    if url.startswith("http"):
        worker = Worker(bridge_url=url, shutdown_timeout=shutdown_timeout)
    else:
        worker = Worker(url, shutdown_timeout=shutdown_timeout)
    ledger = Ledger(Path.cwd(), name)
    if hasattr(worker, "workflow") and not url.startswith("http"):  # the first release has no functions
        from tests.chaos.functions import Functions

        Functions(ledger).add_to(worker)
    payments = Payments(ledger)
    for handler in (mark, linger, split, flaky, unwrap, tick, order, spread, refuse):
        worker.task(handler)
    for method in (payments.charge, payments.book, payments.refund, payments.refund_from_checkpoint):
        worker.task(method)
    worker.task("scarce", concurrency=1)(payments.charge)
    worker.task("limited")(linger)
    worker.task("rated")(mark)
    worker.run()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]))
