import asyncio
import contextlib
import stat

import pytest

from dagnats import Client, Conflict, NatsOptions, NotFound, RunFailed
from dagnats.admin.backup import back_up
from dagnats.admin.retention import Retention
from dagnats.jetstream import api, stream_copy
from dagnats.protocol import subjects
from dagnats.store.log_positions import ack_floor, last_entry
from dagnats.store.store import Store
from tests.support import Server, until
from tests.support.project import APPROVAL, LONG_SLEEP, Project, wait_for

END_OF_TIME = 2**62


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Not the shared one, since these tests remove every finished run."""
    server = Server(tmp_path_factory.mktemp("housekeeping"), orchestrators=1, shards=4).start()
    yield server
    server.kill()


@pytest.fixture
async def store(server):
    store = await Store.open(NatsOptions(server.nats_url), "test")
    yield store
    await store.close()


async def settle(store, *runs):
    """Wait until the engine has saved all that has happened to these runs."""
    for run in runs:
        shard = subjects.shard_of(run.id, store.layout.shards)

        async def is_settled(run=run, shard=shard):
            return await ack_floor(store, shard) >= (await last_entry(store, run.id)).seq

        await until(is_settled)


async def finish(store, *runs):
    for run in runs:
        with contextlib.suppress(RunFailed):
            await run.result(timeout=30)
    await settle(store, *runs)


async def exists(run):
    with contextlib.suppress(NotFound):
        return bool(await run.status())
    return False


async def test_clean_removes_finished_runs_whole_and_leaves_live_ones(cli, project, store):
    client = project.client
    await cli("clean", "--all", "--force")
    child = await project.register("child", "echo")
    sub_workflow = {"type": "sub_workflow", "config": {"workflow": child}}
    live = await client.start(await project.register("parent", sub_workflow, APPROVAL), 1)
    await until(client.list_approvals)
    old = await client.start(await project.register("bad", "fragile"))
    await finish(store, old)
    new = await client.start(child)
    await finish(store, new)
    await settle(store, live)

    assert await cli.json("clean", "--force") == {"runs": 0, "dlq": 0, "dry_run": False}
    assert await cli.json("clean", "--all", "--dry-run") == {"runs": 2, "dlq": 1, "dry_run": True}
    assert (await cli.json("clean", "--type", "runs", "--keep", 1, "--force"))["runs"] == 1
    assert (await exists(old), await exists(new)) == (False, True)
    assert await last_entry(store, old.id) is None
    assert await client.list_dead_letters() == []
    assert "Removed 1 finished runs" in (await cli("clean", "--all", "--force")).stdout
    assert await client.count_runs() == 2  # the live run and its finished child

    await live.approve("s1", body="yes")
    assert await live.result(timeout=30) == "yes"


async def test_clean_trims_dead_letters_from_the_oldest(cli, project, store):
    runs = await project.client.start_many(await project.register("bad", "fragile"), range(3))
    await finish(store, *runs)
    newest = await project.client.list_dead_letters(limit=2)
    await cli("clean", "--type", "dlq", "--keep", 2, "--force")
    assert await project.client.list_dead_letters() == newest


@pytest.mark.parametrize("moment", ["before the claim", "after the claim"])
async def test_a_resume_that_races_with_removal_is_kept_or_refused(project, store, monkeypatch, moment):
    await Retention(store).remove_runs(END_OF_TIME)
    run = await project.client.start(await project.register("w", "fragile", APPROVAL), 1)
    await finish(store, run)
    project.broken = False
    send, outcomes = store.publisher.store, []

    async def send_with_a_resume(subject, *arguments):
        async def resume(now):
            if now == moment and subject == subjects.history(run.id):
                outcomes.extend(await asyncio.gather(run.resume(), return_exceptions=True))

        await resume("before the claim")
        seq = await send(subject, *arguments)
        await resume("after the claim")
        return seq

    monkeypatch.setattr(store.publisher, "store", send_with_a_resume)
    await Retention(store).remove_runs(END_OF_TIME)
    if moment == "before the claim":
        assert outcomes == [None]
        assert (await anext(run.events())).type == "workflow.started"
        assert await run.status() == "running"
        await run.cancel()
        await finish(store, run)
    else:
        assert isinstance(outcomes[0], NotFound)
        assert await last_entry(store, run.id) is None and not await exists(run)


async def test_rebuild_remakes_lost_and_damaged_snapshots(cli, project, store):
    client, bucket = project.client, store.bucket("workflow_runs")
    done = await client.start(await project.register("done", "echo"))
    name = await project.register("open", "echo", APPROVAL, "echo")
    waiting = await client.start(name, 1)
    await until(lambda: cli.json("run", "events", waiting.id, "--type", "approval.requested"))
    await finish(store, done)
    await settle(store, waiting)
    assert (await cli.json("rebuild"))["rewritten"] == 0

    total = await client.count_runs()
    await api.request(store.connection, f"STREAM.PURGE.{bucket.stream}")
    await bucket.put(f"run.{done.id}", b"{not json")
    assert await cli.json("rebuild") == {"rewritten": total, "unchanged": 0, "skipped": 0}
    assert await client.count_runs() == total
    await cli("run", "replay", done.id, "--check")
    await waiting.approve("s1", body=2)
    assert await waiting.result(timeout=30) == 2
    assert project.calls.count((waiting.id, "s0")) == 1


async def test_open_runs_finish_after_a_restore(
    cli, project, store, make_server, unique, monkeypatch, tmp_path
):
    client = project.client
    names = {
        "done": await project.register("done", "echo"),
        "held": await project.register("held", "echo", "listen"),
        "approval": await project.register("approval", "echo", APPROVAL),
        "event": await project.register("event", wait_for(unique("paid"))),
        "asleep": await project.register("asleep", LONG_SLEEP),
    }
    runs = []

    async def start_one_of_each():
        started = {kind: await client.start(name, {"id": 1}) for kind, name in names.items()}
        runs.extend((kind, run.id) for kind, run in started.items())
        await anext(chunks := started["held"].stream())
        await chunks.aclose()
        await until(lambda: cli.json("run", "events", started["approval"].id, "--type", "approval.requested"))
        return started

    async def save_while_work_goes_on(connection, stream, *arguments, **options):
        if stream == subjects.HISTORY:  # so the log knows of tasks and requests that the other copies lack
            await start_one_of_each()
        return await save(connection, stream, *arguments, **options)

    await finish(store, (await start_one_of_each())["done"])
    save, file = stream_copy.save, tmp_path / "backup.zip"
    monkeypatch.setattr(stream_copy, "save", save_while_work_goes_on)
    await back_up(store, file)

    restored = make_server(orchestrators=1)
    done = await asyncio.to_thread(restored.cli, "restore", file, "--data-dir", restored.dir / "data")
    assert done.returncode == 0, done.stderr
    await asyncio.to_thread(restored.start)
    async with Project(restored.nats_url, unique) as again:
        await again.client.send_event(unique("paid"), {"id": 1})
        for kind, run_id in runs:
            run = again.client.run(run_id)
            if kind == "held":
                await run.signal("go", {"id": 1})
            elif kind == "approval":
                await run.approve("s1", body={"id": 1})
            if kind == "asleep":
                assert await run.describe() == await client.run(run_id).describe()
            else:
                assert await run.result(timeout=30) == {"id": 1}
        assert [call for call in again.calls if call[0] in dict(map(reversed, runs[: len(names)]))] == []
    assert "exists already" in await cli.error("restore", file, "--nats-url", restored.nats_url)


async def test_a_backup_is_private_and_a_damaged_one_restores_nothing(cli, cli_for, nats_server, tmp_path):
    file = tmp_path / "backup.zip"
    written = await cli.json("backup", file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert "exists already" in await cli.error("backup", file)
    empty, data = cli_for(nats_server.url), file.read_bytes()
    flipped = data[:100] + bytes([data[100] ^ 1]) + data[101:]
    for content, cause in ((data[:-100], "not a whole"), (flipped, "damaged")):
        (damaged := tmp_path / "damaged.zip").write_bytes(content)
        assert cause in await empty.error("restore", damaged)
    assert (await empty.json("restore", file))["events"] == written["events"]


async def test_a_backup_does_not_replace_a_file_that_appears_meanwhile(store, monkeypatch, tmp_path):
    file, save = tmp_path / "backups" / "monday.zip", stream_copy.save
    file.parent.mkdir()

    def save_while_another_writes(*arguments, **options):
        file.write_text("another backup")
        return save(*arguments, **options)

    monkeypatch.setattr(stream_copy, "save", save_while_another_writes)
    with pytest.raises(Conflict, match="exists already"):
        await back_up(store, file)
    assert [each.read_text() for each in file.parent.iterdir()] == ["another backup"]


@pytest.mark.slow
async def test_runs_max_age_removes_runs_by_itself(make_server, unique):
    server = await asyncio.to_thread(make_server(orchestrators=1, shards=1, runs_max_age="1s").start)
    async with Client(server.nats_url) as client:
        name = await client.register({"name": "w", "steps": [{"id": "a", **LONG_SLEEP}]})
        live, ended = await client.start_many(name, [1, 2])
        await ended.cancel()

        async def is_gone():
            return not await exists(ended)

        await until(is_gone)
        assert await live.status() == "running"
