"""Two indexes and the scan against the runs' own logs, through a random history."""

import asyncio
import contextlib
import random
import time

import pytest

from dagnats import Conflict, NotFound, PermanentError, TaskContext, Worker
from dagnats.admin.retention import Retention
from dagnats.jetstream.connection import NatsOptions
from dagnats.server.index import FILE_NAME, serve_index
from dagnats.store.run_index import RunFilter, RunIndex
from dagnats.store.run_queries import Query
from dagnats.store.run_scan import RunScan
from tests.archive.conftest import archive_all
from tests.support import until
from tests.support.project import LONG_SLEEP

VALUES = ["", "7", "a b&c=d+%41", "x\0y", "é\r\n" * 30]


class Node:
    def __init__(self, url, folder):
        self.options, self.folder = NatsOptions(url), folder
        folder.mkdir()
        self.start()

    def start(self):
        self.task = asyncio.create_task(serve_index(self.options, self.folder))

    async def stop(self):
        self.task.cancel()
        await asyncio.wait([self.task])

    async def harm(self, dice):
        path, harm = self.folder / FILE_NAME, dice.choice(["restart", "delete", "truncate", "zero"])
        if harm == "delete":
            path.unlink(missing_ok=True)
            return
        await self.stop()
        if harm != "restart" and path.exists() and (data := path.read_bytes()):
            cut = dice.randrange(len(data) // 4096) * 4096
            path.write_bytes(data[:cut] + (bytes(4096) + data[cut + 4096 :] if harm == "zero" else b""))
        self.start()


async def truth(site, runs):
    await site.settle()
    found = []
    for run in runs:
        with contextlib.suppress(NotFound):
            found.append(await run.describe())
    return sorted(found, key=lambda run: (run["created_at"], run["run_id"]), reverse=True)


async def compare(site, dice, logs):
    index = RunIndex(site.store)
    await until(lambda: index._query(Query(RunFilter())), what="an index")
    for _ in range(4):
        status = dice.choice(["", "", "failed", "completed", "running", "cancelled"])
        labels = {
            key: dice.choice(VALUES) for key in dice.sample(["given", "set"], dice.choice([0, 0, 1, 2]))
        }
        wanted = RunFilter(statuses=frozenset(filter(None, [status])), labels=labels)
        expected = [
            (run["run_id"], run["status"], run["labels"])
            for run in logs
            if status in ("", run["status"]) and labels.items() <= run["labels"].items()
        ]
        paged, cursor = [], None
        while cursor != "":
            page = await index.page(wanted, limit=7, cursor=cursor or "")
            paged, cursor = paged + page.runs, page.next_cursor
        scan = await RunScan(site.store, wanted).newest(5, None)
        assert [(run.run_id, run.status, run.labels) for run in paged] == expected
        assert scan == paged[:5]
        assert await index.count(wanted) == await RunScan(site.store, wanted).count() == len(expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
async def test_lists_and_bulk_actions_agree_with_the_logs(own_site, tmp_path, unique, seed):
    site, client, dice, luck = own_site, own_site.client, random.Random(seed), random.Random(seed)
    worker, runs, logs = Worker(site.server.nats_url, shutdown_timeout=0), [], []

    @worker.task(unique("relabel"))
    async def relabel(_, ctx: TaskContext):
        await ctx.label(set=luck.choice(VALUES))
        if luck.random() < 0.6:
            raise PermanentError("no")

    short = await site.project.register("short", "relabel")
    long = await site.project.register("long", LONG_SLEEP)
    nodes = [Node(site.server.nats_url, tmp_path / name) for name in "ab"]

    def having(status, labels):
        return {
            run["run_id"]
            for run in logs
            if run["status"] == status and labels.items() <= run["labels"].items()
        }

    async def is_at_rest():
        logs[:] = await truth(site, runs)
        return all(run["workflow_id"] == long or run["status"] not in ("pending", "running") for run in logs)

    try:
        async with worker:
            for _ in range(25):
                act = dice.choice(
                    ["start", "start", "resume", "resume", "cancel", "archive", "archive", "remove"]
                )
                labels = {"given": dice.choice(VALUES[:3])}
                if act == "start":
                    runs += await client.start_many(short, range(4), labels=labels)
                    runs.append(await client.start(long, labels=labels))
                elif act == "resume":
                    assert set(await client.retry_runs(mode="replay", labels=labels)) == having(
                        "failed", labels
                    )
                elif act == "cancel":
                    assert {run.id for run in await client.cancel_runs(labels=labels)} == having(
                        "running", labels
                    )
                elif act == "archive":
                    await archive_all(site.store, dice.randrange(3))
                else:
                    with contextlib.suppress(Conflict):
                        await Retention(site.store).remove_runs(time.time_ns() - dice.randrange(4 * 10**9))
                if dice.random() < 0.3:
                    await dice.choice(nodes).harm(dice)
                await until(is_at_rest)
                await compare(site, dice, logs)
    finally:
        for node in nodes:
            await node.stop()
