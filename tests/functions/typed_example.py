"""For mypy, which under --strict also reports each `type: ignore` that it does not need."""

from dataclasses import dataclass
from typing import Any, assert_type

from dagnats import Worker, Workflow, WorkflowContext

worker = Worker()


@dataclass
class Order:
    item: str


@worker.task
async def price(order: Order) -> int:
    return 1


def label(order: Order) -> str:
    return order.item


@worker.workflow
async def pack(order: Order, ctx: WorkflowContext) -> list[str]:
    return [order.item]


@worker.workflow("checkout", timeout="1d", retries=2, concurrency=4)
async def checkout(order: Order, ctx: WorkflowContext) -> None:
    assert_type(await ctx.run(price, order, retries=3), int)
    assert_type(await ctx.run(label, order), str)
    assert_type(await ctx.call(price, order, timeout="1m"), int)
    assert_type(await ctx.call("price", order, type=float), float)
    assert_type(await ctx.call("price", order), Any)
    assert_type(await ctx.child(pack, order), list[str])
    assert_type(await ctx.child("pack", order, type=Order), Order)
    assert_type(await ctx.wait_for_event("paid", type=Order), Order)
    assert_type(await ctx.receive("chat", type=str), str)
    assert_type(await ctx.receive("chat"), Any)
    assert_type(await ctx.patched("audit"), bool)

    await ctx.run("price")  # type: ignore
    await ctx.call(price, order, colour="red")  # type: ignore
    await ctx.sleep(until="tomorrow")  # type: ignore


checkout.on_cron("0 * * * *")
Workflow("graph").sub_workflow(checkout)
worker.workflow(label)  # type: ignore
worker.workflow("other", colour="red")  # type: ignore
