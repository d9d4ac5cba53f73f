"""Which snapshots the archiver takes."""

import pytest

from dagnats.admin.archiving.selection import Selection
from dagnats.jetstream import api
from dagnats.store import snapshots

pytestmark = pytest.mark.slow


async def finish(site, flow, count):
    runs = []
    for _ in range(count):
        runs.append((await site.finish(flow)).id)
        await site.settle()
    return runs


async def due(selection):
    batch, selection.position, _ = await selection.next_batch(1 << 62)
    return [each.summary.run_id for each in batch]


async def test_runs_are_selected_beyond_a_long_stretch_of_deleted_snapshots(own_site):
    site, bucket = own_site, own_site.store.bucket(snapshots.BUCKET)
    flow, selection = await site.project.register("flow", "echo"), Selection(site.store, 1)
    for _ in range(12_000):
        bucket.send_put("filler", b"", "", lambda _: None)
    await site.store.publisher.flush()
    first, second = await finish(site, flow, 2)
    assert await due(selection) == [first]

    await api.request(site.store.connection, f"STREAM.PURGE.{bucket.stream}", {"keep": 1})
    selection.position = 0  # as at a rescan
    third, _ = await finish(site, flow, 2)
    assert await due(selection) + await due(selection) == [second, third]
