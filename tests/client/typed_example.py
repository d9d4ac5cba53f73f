"""For mypy, which under --strict also reports each `type: ignore` that it does not need."""

from dataclasses import dataclass
from typing import Any, assert_type

from dagnats import (
    BlockingClient,
    BlockingRunHandle,
    Client,
    RunHandle,
    TaskContext,
    Worker,
    Workflow,
    WorkflowContext,
)
from dagnats.client import RunEvent
from dagnats.testing import Simulation

worker = Worker()


@dataclass
class Order:
    item: str


@worker.task(retries=1)
async def price(order: Order, ctx: TaskContext) -> int:
    return 1


@worker.task
def label(order: Order) -> str:
    return order.item


@worker.task
async def sweep(ctx: TaskContext) -> bool:
    return True


async def pay(*, iban: str, amount: int = 0) -> float:
    return amount


@worker.workflow
async def pack(order: Order, ctx: WorkflowContext) -> list[str]:
    return [order.item]


async def awaiting(client: Client, sim: Simulation, order: Order, any_run: RunHandle) -> None:
    assert_type(await client.start(price, order, delay="1h"), RunHandle[int])
    assert_type(await (await client.start(label, order)).result(), str)
    assert_type(await (await client.start(sweep)).retry(), RunHandle[bool])
    assert_type(await client.start(pay, {"iban": "x"}), RunHandle[float])
    assert_type(await client.start(pack, order), RunHandle[list[str]])
    assert_type(await client.start(Workflow("flow"), order), RunHandle[Any])
    assert_type(await any_run.result(type=Order), Order)
    assert_type(await (await sim.start(price, order)).result(), int)
    await client.start(price, "lamp")  # type: ignore
    await client.start(pack, "lamp")  # type: ignore
    await client.start(pack, {"item": "lamp"})  # type: ignore
    await client.start(price)  # type: ignore
    await client.start(pay, 1)  # type: ignore
    await client.start(price, order, dealy=1)  # type: ignore
    await (await client.start(price, {"item": "lamp"})).result()  # type: ignore
    await sim.start(label, 1)  # type: ignore


def blocking(client: BlockingClient, order: Order) -> None:
    run = client.start(price, order)
    assert_type(run.retry().result(timeout=1), int)
    assert_type(client.start(pack, order), BlockingRunHandle[list[str]])
    assert_type(client.start(pay, {"iban": "x"}).result(), float)
    assert_type(next(run.events(follow=True)), RunEvent)
    assert_type(client.count_runs(status="failed"), int)
    assert_type(client.cancel_runs("flow")[0].status(), str)
    client.start(price, "lamp")  # type: ignore
    client.count_runs(status=1)  # type: ignore
    run.cancel(forse=True)  # type: ignore
