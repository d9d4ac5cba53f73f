"""Reserves stock, charges and ships, or undoes what it did: python order_saga.py order-1 lamp 2 NO"""

import argparse
import asyncio
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from dagnats import Client, DagNatsError, PermanentError, Retry, RunFailed, TaskContext, Worker, Workflow

PRICES = {"lamp": 30}
CARRIERS = {"NO": "Posten", "DE": "DHL"}
SCHEMA = """
CREATE TABLE IF NOT EXISTS ledger (key TEXT PRIMARY KEY, account TEXT, change INTEGER);
CREATE TABLE IF NOT EXISTS parcels (key TEXT PRIMARY KEY, order_id TEXT, carrier TEXT);
INSERT OR IGNORE INTO ledger VALUES ('opening stock', 'lamp', 5), ('opening credit', 'euros', 100);
"""

worker = Worker()


@dataclass
class Order:
    id: str
    item: str
    count: int
    country: str

    @property
    def price(self) -> int:
        return PRICES[self.item] * self.count


@contextmanager
def transaction() -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect("shop.db", timeout=30)) as shop, shop:
        shop.executescript(SCHEMA + "BEGIN IMMEDIATE;")
        yield shop


def balances(shop: sqlite3.Connection) -> dict[str, int]:
    return dict(shop.execute("SELECT account, SUM(change) FROM ledger GROUP BY account"))


def book(ctx: TaskContext, account: str, change: int) -> None:
    """A task may run twice. With its id as the key, it books once."""
    with transaction() as shop:
        shop.execute("INSERT OR IGNORE INTO ledger VALUES (?, ?, ?)", (ctx.task_id, account, change))
        if balances(shop)[account] < 0:
            raise PermanentError(f"not enough in the account {account}")  # rolls the booking back


@worker.task
def reserve_stock(order: Order, ctx: TaskContext) -> None:
    if order.item not in PRICES or order.count < 1:
        raise PermanentError(f"cannot sell {order.count} of {order.item}")
    book(ctx, order.item, -order.count)


@worker.task
def release_stock(order: Order, ctx: TaskContext) -> None:
    book(ctx, order.item, order.count)


@worker.task
def charge(order: Order, ctx: TaskContext) -> int:
    book(ctx, "euros", -order.price)
    return order.price


@worker.task
def refund(euros: int, ctx: TaskContext) -> None:
    book(ctx, "euros", euros)


@worker.task
def ship(order: Order, ctx: TaskContext) -> str:
    if not (carrier := CARRIERS.get(order.country)):
        raise PermanentError(f"no carrier goes to {order.country}")
    with transaction() as shop:
        shop.execute("INSERT OR IGNORE INTO parcels VALUES (?, ?, ?)", (ctx.task_id, order.id, carrier))
    return f"shipped with {carrier}"


# The compensators get these retries too: one that fails for good leaves the rest not undone.
retries = Retry(8, delay="1s", backoff="exponential")
flow = Workflow("order", input_schema=Order, idempotency_key="id", retries=retries)
released = flow.step(release_stock, input=flow.input())
refunded = flow.step(refund, input=flow.failure("original_output"))  # what `charge` returned
reserved = flow.step(reserve_stock, compensate=released)
charged = flow.step(charge, after=reserved, input=flow.input(), compensate=refunded)
flow.step(ship, after=charged, input=flow.input())


async def main(order: Order) -> None:
    async with Client() as client, worker:
        run = await client.start(await client.register(flow), order)
        try:
            print(await run.result())
        except RunFailed as failure:
            print(f"{failure.status}: {failure.error}")
    with transaction() as shop:
        print("left:", balances(shop))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("id")
    parser.add_argument("item")
    parser.add_argument("count", type=int)
    parser.add_argument("country")
    try:
        asyncio.run(main(Order(**vars(parser.parse_args()))))
    except DagNatsError as error:
        sys.exit(f"error: {error}")
