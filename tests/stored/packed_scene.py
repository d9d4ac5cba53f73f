"""A second backup of format 2, with what is not stored as one event and one task for each step.

It has a function, a chain and a batch under way, a large value, and archived runs.
`python -m tests.stored.packed_scene` made it, and refuses to make it again.
"""

import asyncio
from collections import Counter
from pathlib import Path

from dagnats import Client, NatsOptions, PermanentError, RunFailed, Worker, WorkflowContext
from dagnats.admin.backup import back_up
from dagnats.jetstream import api
from dagnats.protocol import batches, subjects
from dagnats.store.store import Store
from dagnats.testing import TemporaryServer
from tests.archive.conftest import archive_all
from tests.stored.make_backup import is_saved, keep_for_ever
from tests.stored.scene import ECHO, chain, wait_for
from tests.support import until

FILE = Path(__file__).with_name("packed-2.zip")
ITEMS = list(range(64))
LARGE = {"id": 1, "text": "large " * 1_500_000}
LABELS = {"customer": "c7"}
HELD = {"task": "held"}  # it does not return until after the restore

DEFINITIONS = [
    chain("echo", ECHO),
    chain("fragile", ECHO, {"task": "fragile"}),
    chain("chained", ECHO, ECHO, HELD, ECHO),
    chain("batched", {"type": "map", **HELD}),
    chain("large", ECHO, wait_for("paid"), output="step.s0.output"),
]
# The workflow and the input, by idempotency key.
ARCHIVED = {"completed": ("echo", "é"), "failed": ("fragile", 2)}
OPEN = {
    "function": ("function", 3),
    "chained": ("chained", 4),
    "batched": ("batched", ITEMS),
    "large": ("large", LARGE),
}


async def start(client, runs):
    return {
        key: await client.start(workflow, value, idempotency_key=key, labels=LABELS)
        for key, (workflow, value) in runs.items()
    }


def make_worker(nats, calls: Counter, *, is_restored):
    worker = Worker(nats=nats, shutdown_timeout=0)

    @worker.task
    async def echo(value):
        calls["echo"] += 1
        return value

    @worker.task(concurrency=100)
    async def held(value):
        calls["held"] += 1
        if not is_restored:
            await asyncio.Event().wait()
        return value

    @worker.task
    async def fragile(value):
        if not is_restored:
            raise PermanentError("broken")
        return value

    async def double(number):
        calls["double"] += 1
        return 2 * number

    @worker.workflow("function")
    async def function(number, ctx: WorkflowContext):
        doubled = await ctx.run(double, number)
        return await ctx.run(double, doubled + await ctx.receive("more"))

    return worker


async def make(nats_url):
    options, calls = NatsOptions(nats_url), Counter()
    store = await Store.open(options, "make-backup")
    await store.clock.start()
    await keep_for_ever(store, subjects.DEAD_LETTERS, "KV_idempotency_keys")
    async with Client(nats=options) as client, make_worker(options, calls, is_restored=False):
        for definition in DEFINITIONS:
            await client.register(definition)
        for run in (await start(client, ARCHIVED)).values():
            try:
                await run.result(timeout=20)
            except RunFailed as failure:
                assert failure.status == "failed"
        await until(lambda: is_saved(store))
        await archive_all(store)
        assert not (await api.stream_state(store.connection, subjects.HISTORY))["messages"]

        runs = await start(client, OPEN)
        await until(lambda: calls["held"] == 1 + len(ITEMS))
        await until(lambda: has_event(runs["function"], "function.suspended"))
        await until(lambda: has_event(runs["large"], "step.completed"))
        await until(lambda: is_saved(store))
        queued = await api.subjects_of(store.connection, subjects.TASKS)
        assert any(map(batches.is_subject, queued)), "no batch is held"
        assert subjects.task("echo", runs["chained"].id) in queued, "no chain is under way"
        await back_up(store, FILE)
    await store.close()


async def has_event(run, kind):
    return any([each.type == kind async for each in run.events()])


if __name__ == "__main__":
    with TemporaryServer(orchestrators=1, shards=2, metrics_interval="off", archive_beyond="off") as server:
        asyncio.run(make(server.nats_url))
