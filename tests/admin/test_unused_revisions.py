import json

import pytest

from dagnats import NotFound
from dagnats.admin.unused_revisions import UnusedRevisions
from dagnats.client.services import Services
from dagnats.definition.parsing import parse_definition
from dagnats.jetstream import api
from dagnats.protocol import subjects, wire
from dagnats.protocol.records import RunSummary
from dagnats.protocol.times import HOUR
from dagnats.store.definitions import Definitions
from dagnats.store.segments import DamagedSegment, Entry, Record, Segments


def version(text):
    return parse_definition({"name": "w", "version": text, "steps": [{"id": "a", "task": "a"}]})


async def kept(store):
    entries = store.bucket("workflow_revisions").scan()
    return {json.loads(entry.value)["version"] async for entry in entries}


async def archive(store, revision):
    summary = RunSummary("run", "w", "completed", "", "2030-01-01T00:00:00Z", revision)
    return await Segments(store).write([(Entry(summary, 1, 1), [Record(1, 1, "", b"{}")])])


async def test_a_revision_stays_while_anything_names_it(store):
    await store.clock.start()
    services, unused = Services(store), UnusedRevisions(store, grace_ns=-HOUR)
    definitions = services.definitions
    gone = await definitions.register(version("unused"))
    await definitions.register(version("logged"))
    await services.starter.start("w")  # it has no snapshot
    segment = await archive(store, await definitions.register(version("archived")))
    scheduled = await definitions.store_revision(version("scheduled"))
    await services.scheduler.schedule("w", b"1", store.clock.now_ns() + HOUR, revision=scheduled)
    await definitions.register(version("latest"))

    assert await unused.remove() == 0  # it only marks them
    assert await UnusedRevisions(store).remove() == 0  # less than a day ago
    assert (await unused.remove(), await unused.remove()) == (1, 0)
    assert await kept(store) == {"logged", "archived", "scheduled", "latest"}
    with pytest.raises(NotFound):
        await Definitions(store).revision(gone)

    await Segments(store).delete(segment)
    await api.request(store.connection, f"STREAM.PURGE.{subjects.HISTORY}")
    assert await unused.remove() == 2
    await definitions.register(version("unused"))
    assert await kept(store) == {"scheduled", "latest", "unused"}


@pytest.mark.slow
@pytest.mark.parametrize("use", ["unregistered", "retried", "registered by the first release"])
async def test_a_revision_that_is_used_during_its_removal_stays(store, use):
    await store.clock.start()
    definition = version("old")
    revision = await Definitions(store).store_revision(definition)

    class Overtaken(UnusedRevisions):
        async def _unnamed(self, revisions):
            found = await super()._unnamed(revisions)
            assert found == {revision}
            if use == "unregistered":
                await Definitions(store).unregistered(definition)
            elif use == "retried":
                await Services(store).starter.start("w", revision=revision)
            else:
                await store.bucket("workflow_defs").put("w", wire.encode(definition))
            return found

    await UnusedRevisions(store).remove()
    assert await Overtaken(store, grace_ns=-HOUR).remove() == 0
    assert await kept(store) == {"old"}


@pytest.mark.slow
async def test_nothing_is_removed_while_a_segment_is_damaged(store):
    await store.clock.start()
    await archive(store, await Definitions(store).store_revision(version("old")))
    stream = subjects.object_stream(subjects.ARCHIVE)
    await api.request(store.connection, f"STREAM.PURGE.{stream}", {"filter": f"$O.{subjects.ARCHIVE}.C.>"})
    unused = UnusedRevisions(store, grace_ns=-HOUR)
    await unused.remove()
    with pytest.raises(DamagedSegment):
        await unused.remove()
    assert await kept(store) == {"old"}


async def test_a_revision_stays_if_its_run_is_archived_during_the_search(store):
    await store.clock.start()
    revision = await Definitions(store).store_revision(version("old"))
    await Services(store).starter.start("w", revision=revision)

    class Overtaken(UnusedRevisions):
        async def _logged(self):
            await archive(store, revision)
            await api.request(store.connection, f"STREAM.PURGE.{subjects.HISTORY}")
            async for found in super()._logged():
                yield found

    await UnusedRevisions(store).remove()
    assert await Overtaken(store, grace_ns=-HOUR).remove() == 0
