"""The life of large values, through a real engine. Its NATS takes 64 KiB.

A writer is killed or held up before each of its writes in turn. A sweep is told that hours have passed.
"""

import asyncio
import contextlib
import itertools
import json
import time

import pytest

from dagnats import Client, Worker, WorkflowContext
from dagnats.admin import backup
from dagnats.admin.archiving.archiver import Archiver
from dagnats.admin.archiving.lock import Lock
from dagnats.admin.repair import Repair
from dagnats.admin.retention import Retention
from dagnats.admin.value_sweep import ValueSweep
from dagnats.client.services import Services
from dagnats.errors import InvalidInput
from dagnats.jetstream import api, stream_copy
from dagnats.jetstream.connection import NatsOptions
from dagnats.protocol import subjects
from dagnats.protocol.times import HOUR
from dagnats.store.objects import Objects
from dagnats.store.segments import Segments
from dagnats.store.store import Store
from dagnats.store.stored_values import StoredValues
from tests.archive.test_damage import damage
from tests.support import NatsServer, Server, until

pytestmark = pytest.mark.slow

TEXT = "large " * 12_000
DATA = json.dumps(TEXT).encode()
STREAM = subjects.object_stream(subjects.VALUES)
ECHO = {"id": "a", "task": "echo"}


def child(**config):
    return {"id": "c", "type": "sub_workflow", "config": config}


WORKFLOWS = {
    "echo": [ECHO],
    "upper": [{"id": "a", "task": "upper"}],
    "unserved": [{"id": "a", "task": "nobody"}],
    "failing": [{"id": "a", "task": "once", "retries": 0}],
    "parent": [child(workflow="upper")],
    "detaching": [child(workflow="unserved", detach=True)],
    "map": [ECHO, {"id": "m", "type": "map", "task": "grow", "depends_on": ["a"]}],
}


class Killed(BaseException):
    pass


class Site:
    def __init__(self, server, client, store):
        self.server, self.client, self.store = server, client, store
        self.services, self.objects = Services(store), Objects(store, subjects.VALUES)

    async def sweep(self, hours=0):
        return await ValueSweep(self.store).sweep(time.time_ns() + hours * HOUR)

    async def is_empty(self):
        return not (await api.stream_state(self.store.connection, STREAM))["messages"]

    async def finished(self, workflow, value=TEXT):
        run_id = (await self.client.start(workflow, value)).id
        await self.output(run_id)
        return run_id

    async def output(self, run_id):
        await self.saved(run_id)
        return json.loads(await self.services.reader.output(await self.services.reader.get(run_id)))

    async def saved(self, run_id, status="completed"):
        async def is_saved():
            return await self.services.runs.saved_status(run_id) == status

        await until(is_saved)

    async def input(self, run_id):
        run = await self.services.reader.get(run_id)
        return json.loads(await StoredValues(self.store).get(run.stored_input))

    async def remove(self, run_id):
        await until(lambda: Retention(self.store)._remove(run_id, "9", False))

    async def remove_all(self):
        async def are_gone():
            await Retention(self.store).remove_runs(time.time_ns())
            return not await Retention(self.store)._saved_runs()

        await Repair(self.store).wait_for_snapshots()
        await until(are_gone)

    @contextlib.asynccontextmanager
    async def writer(self, number, interruption):
        """Services that meet `interruption` before their write with that number. Yields whether they did."""
        store = await Store.open(NatsOptions(self.server.nats_url), "writer")
        writes, reached = itertools.count(), []

        def interrupted(send, is_write):
            async def call(subject, *arguments, **options):
                if is_write(subject) and next(writes) == number:
                    reached.append(subject)
                    await interruption()
                return await send(subject, *arguments, **options)

            return call

        store.publisher.store = interrupted(store.publisher.store, lambda _: True)
        store.connection.request = interrupted(store.connection.request, lambda subject: "PURGE" in subject)
        try:
            with contextlib.suppress(Killed):
                yield Services(store), reached
        finally:
            await store.close()


async def kill():
    raise Killed


@pytest.fixture
async def site(tmp_path):
    (tmp_path / "nats.conf").write_text("max_payload: 65536\n")
    nats = NatsServer(tmp_path / "nats", "-c", str(tmp_path / "nats.conf")).start()
    server = Server(tmp_path / "node", nats_url=nats.url, orchestrators=1, shards=2)
    worker, calls = Worker(nats.url), itertools.count()
    worker.task("echo")(lambda value: value)
    worker.task("upper")(lambda text: text.upper())
    worker.task("grow")(lambda letter: letter * 20_000)
    worker.task("once")(lambda text: len(text) // min(next(calls), 1))
    try:
        server.start()
        store = await Store.open(NatsOptions(nats.url), "test")
        async with Client(nats.url) as client, worker:
            for name, steps in WORKFLOWS.items():
                await client.register({"name": name, "steps": steps})
            yield Site(server, client, store)
        await store.close()
    finally:
        server.kill()
        nats.kill()


async def test_an_object_goes_with_the_last_of_a_run_and_its_retries(site):
    first = await site.finished("echo")
    second = await site.services.control.retry(first)
    await site.saved(second)
    await site.remove(first)
    third = await site.services.control.retry(second)
    await site.saved(third)
    await site.remove(second)
    await site.sweep(hours=1000)
    assert (await site.input(third), await site.output(third)) == (TEXT, TEXT)
    await site.remove_all()
    assert site.server.cli("clean", "--all", "--force").returncode == 0
    assert await site.is_empty()


async def test_a_parent_keeps_its_childs_output_and_a_detached_child_its_input(site):
    parent, detaching = await site.finished("parent"), await site.finished("detaching")
    detached = (await site.output(detaching))["child_run_id"]
    await site.remove((await site.services.reader.get(parent)).steps["c"].child_run_id)
    await site.remove(detaching)
    await site.sweep(hours=1000)
    assert (await site.output(parent), await site.input(detached)) == (TEXT.upper(), TEXT)
    await site.services.control.cancel(detached)
    await site.remove_all()
    await site.sweep()
    assert await site.is_empty()


async def test_a_scheduled_run_keeps_its_input_until_it_is_cancelled(site):
    scheduler = site.services.scheduler
    kept, cancelled = [await scheduler.schedule("echo", DATA, time.time_ns() + HOUR) for _ in range(2)]
    await scheduler.cancel(cancelled)
    assert await site.sweep(hours=1000) == 1
    await scheduler.start_due(kept)
    assert await site.output(kept) == TEXT


async def test_a_dead_letter_can_be_replayed_at_any_age(site):
    run = await site.client.start("failing", TEXT)
    await site.saved(run.id, "failed")
    assert await site.sweep(hours=1000) == 0
    [letter] = await until(lambda: site.services.dead_letters.page(limit=1))
    await site.services.redrive.replay(letter.sequence)
    assert await site.output(run.id) == len(TEXT)


async def archive_all(site):
    await site.store.clock.start()
    archiver = Archiver(site.store, 0, sync_time=0, quiet_time=0)

    async def has_left_the_log():
        await archiver.write()
        await archiver.purge()
        return not (await api.stream_state(site.store.connection, subjects.HISTORY))["messages"]

    await until(has_left_the_log, 60)


async def test_an_archived_run_keeps_its_values_until_it_is_removed(site):
    run_id = await site.finished("upper")
    await archive_all(site)
    assert await site.sweep(hours=1000) == 0
    assert await site.input(run_id) == TEXT
    await site.remove_all()
    assert await site.sweep() == 2
    assert await site.is_empty()


async def test_a_run_that_a_damaged_segment_may_list_keeps_its_values(site):
    await site.finished("upper")
    await archive_all(site)
    site.server.kill()  # whose index knows the run
    site.segments = Segments(site.store)
    for segment in await site.segments.stored():
        await damage(site, segment, "directory", "spare directory")
    store = await Store.open(NatsOptions(site.server.nats_url), "sweep")
    assert await ValueSweep(store).sweep(time.time_ns() + 2 * HOUR) == 0
    await store.close()


async def test_a_finished_function_keeps_what_it_gave_to_a_call(site):
    worker = Worker(site.server.nats_url)

    @worker.workflow
    async def calling(ctx: WorkflowContext):
        return len(await ctx.call("upper", TEXT))

    async with worker:
        await site.saved((await site.client.start(calling)).id)
    assert await site.sweep(hours=2) == 0
    assert len([info async for info in site.objects.scan()]) == 2


async def test_a_failed_run_keeps_an_output_that_its_log_lacks(site):
    run = await site.client.start("failing", "small")
    await site.saved(run.id, "failed")
    await StoredValues(site.store).put(run.id, DATA)
    assert await site.sweep(hours=2) == 0


async def test_what_a_killed_worker_stored_goes_once_its_run_has_ended(site):
    ended, waiting = await site.finished("map", list("abcde")), (await site.client.start("unserved")).id
    for run_id in (ended, waiting):
        await StoredValues(site.store).put(run_id, DATA)
    assert await site.sweep(hours=2) == 1
    assert await site.output(ended) == [letter * 20_000 for letter in "abcde"]
    assert await site.sweep(hours=2) == 0


async def write(kind, services):
    if kind == "start":
        return await services.starter.start("echo", DATA)
    run_id = await services.scheduler.schedule("echo", DATA, time.time_ns() + HOUR)
    await services.scheduler.start_due(run_id)
    return run_id


async def surviving_runs(site):
    for scheduled in [entry.key async for entry in site.store.bucket("scheduled_runs").scan()]:
        await site.services.scheduler.start_due(scheduled)
    await Repair(site.store).wait_for_snapshots()
    return list(await Retention(site.store)._saved_runs())


@pytest.mark.parametrize("kind", ["start", "schedule", "retry"])
async def test_a_kill_between_any_two_writes_loses_nothing_and_leaks_nothing(site, kind):
    for number in itertools.count():
        source = await site.finished("echo") if kind == "retry" else ""
        async with site.writer(number, kill) as (services, reached):
            await (services.control.retry(source) if source else write(kind, services))
        if source:
            await site.remove(source)
        await site.sweep(hours=2)
        for run_id in await surviving_runs(site):
            assert (await site.input(run_id), await site.output(run_id)) == (TEXT, TEXT), number
        await site.remove_all()
        await site.sweep(hours=2)
        assert await site.is_empty(), number
        if not reached:
            break
    assert number >= 5


async def test_a_sweep_that_is_killed_is_finished_by_the_next(site):
    for number in itertools.count():
        await site.saved(await site.services.control.retry(await site.finished("echo")))
        await site.remove_all()
        async with site.writer(number, kill) as (services, reached):
            await ValueSweep(services.store).sweep(time.time_ns())
        await site.store.bucket("cursors").delete("archive.lock")  # which would lapse
        await site.sweep(hours=2)
        assert await site.is_empty(), number
        if not reached:
            break
    assert number >= 5


async def test_a_start_that_is_slow_is_not_swept(site):
    for number in itertools.count():
        async with site.writer(number, site.sweep) as (services, reached):
            assert await site.output(await services.starter.start("echo", DATA)) == TEXT, number
        if not reached:
            break


async def test_a_writer_that_stands_still_for_hours_stores_its_input_again(site, monkeypatch):
    class Clock:
        ahead = 0

        def time_ns(self):
            return time.time_ns() + self.ahead

    monkeypatch.setattr("dagnats.store.stored_values.time", clock := Clock())

    async def freeze():
        await site.sweep(hours=2)
        clock.ahead += 2 * HOUR

    for number in itertools.count():
        async with site.writer(number, freeze) as (services, reached):
            run_id = await services.starter.start("unserved", DATA)
        await site.sweep(hours=2)
        assert await site.input(run_id) == TEXT, number
        if not reached:
            break


async def test_a_retry_just_as_its_source_goes_has_its_input_or_is_refused(site):
    outcomes = set()
    for number in itertools.count():
        source = await site.finished("echo")

        async def remove_source(source=source):
            await site.remove(source)
            await site.sweep()

        async with site.writer(number, remove_source) as (services, reached):
            try:
                outcomes.add(await site.output(await services.control.retry(source)))
            except InvalidInput as error:
                outcomes.add(str(error).partition(source)[0])
        if not reached:
            break
    assert outcomes == {TEXT, "input: the object "}


async def test_a_hold_that_comes_after_a_sweep_has_judged_still_counts(site):
    source = await site.finished("echo")
    reference = await StoredValues(site.store).put(source, DATA)
    await site.remove(source)

    async def start():
        await site.services.starter.start_with_stored("unserved", reference, "late", "", None)

    async with site.writer(0, start) as (services, reached):
        assert await ValueSweep(services.store).sweep(time.time_ns()) == 0
    assert reached
    assert await site.input("late") == TEXT


async def test_a_sweep_asks_nothing_about_runs_without_large_values(site):
    await site.finished("echo")

    async def subjects_asked():
        asked, request = [], site.store.connection.request
        site.store.connection.request = lambda *given, **named: (
            asked.append(given) or request(*given, **named)
        )
        await site.sweep()
        site.store.connection.request = request
        return len(asked)

    before = await subjects_asked()
    await asyncio.gather(*(site.finished("echo", number) for number in range(30)))
    assert await subjects_asked() == before > 0


async def test_repair_stores_holds_and_a_maps_outputs_again(site):
    source, mapped = await site.finished("echo"), await site.finished("map", list("abcde"))
    retried = await site.services.control.retry(source)
    await site.saved(retried)
    lost = [info async for info in site.objects.scan() if "~" in info.name or mapped in info.name]
    for info in lost:
        await site.objects.delete(info)
    await (repair := Repair(site.store)).check_all()
    assert repair.outcome().mended == {"values": len(lost)}
    await site.remove(source)
    await site.sweep(hours=2)
    assert await site.input(retried) == TEXT
    assert await site.output(mapped) == [letter * 20_000 for letter in "abcde"]


async def test_a_backup_has_the_values_of_runs_that_start_meanwhile(site, tmp_path, monkeypatch):
    save, started = stream_copy.save, []

    async def start_then_save(connection, stream, *arguments, **options):
        if stream == subjects.HISTORY:
            started.append(await site.finished("upper"))
        return await save(connection, stream, *arguments, **options)

    monkeypatch.setattr(stream_copy, "save", start_then_save)
    await backup.back_up(site.store, tmp_path / "backup.zip")
    restored = Server(tmp_path / "restored")
    done = restored.cli("restore", tmp_path / "backup.zip", "--data-dir", restored.env["DAGNATS_DATA_DIR"])
    assert done.returncode == 0, done.stderr
    try:
        restored.start()
        assert json.loads(restored.cli("run", "output", *started).stdout) == TEXT.upper()
    finally:
        restored.kill()


async def test_a_sweep_waits_for_a_backup(site):
    await site.remove(await site.finished("echo"))
    async with Lock(site.store).held():
        sweeping = asyncio.create_task(site.sweep())
        await site.finished("echo", "something else meanwhile")
        assert not sweeping.done()
    assert await sweeping == 1


async def test_the_engine_sweeps_after_runs_that_expire(site):
    await site.finished("upper")
    site.server.stop()
    site.server.start("--runs-max-age", "1s")
    await until(site.is_empty)
