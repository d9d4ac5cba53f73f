"""A run that is too large for a snapshot costs only what came since its function's last restart."""

import asyncio

import pytest

from dagnats import Client, Conflict, TaskContext, Worker, WorkflowContext
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.server.timer import run_data_cleaner
from tests.support.waiting import until

LARGE = "x" * 70_000


@pytest.fixture
def reads(monkeypatch):
    """The sequences of the events that this process reads from any log."""
    seen, read = [], api.read

    async def counting(connection, stream, *arguments, **options):
        async for stored in read(connection, stream, *arguments, **options):
            if stream == subjects.HISTORY:
                seen.append(stored.seq)
            yield stored

    monkeypatch.setattr(api, "read", counting)
    return seen


def add_chat(worker, name):
    @worker.workflow(name)
    async def chat(memory: dict, ctx: WorkflowContext):
        if memory["turns"] < 30:
            for _ in range(5):
                await ctx.run(int)
            ctx.restart(memory | {"turns": memory["turns"] + 1})
        await ctx.set_state("listening")
        heard = []
        while (text := await ctx.receive("say")) != "bye":
            heard.append(text)
        return heard

    return chat


async def saved(client, run):
    runs = client._services.runs

    async def is_saved():
        return (await runs.restore(run.id)).snapshot_seq == (await runs.load(run.id)).seq

    await until(run.state)
    await until(is_saved)


async def test_a_reader_begins_at_a_late_restart_and_a_sender_at_the_end(server, unique, client, reads):
    worker = Worker(server.nats_url)
    chat = add_chat(worker, unique("chat"))
    async with worker:
        run = await client.start(chat, {"turns": 0, "notes": LARGE})
        await saved(client, run)
    replayed = [state async for _, state in run.replay()]
    async with Client(server.nats_url) as other:
        reads.clear()
        await other.run(run.id).send("say", "a")
        assert len(reads) < 5
        reads.clear()
        assert await other.run(run.id).state() == "listening"
        assert len(reads) < 30 < len(replayed) / 5
        await other.run(run.id).cancel(force=True)
        with pytest.raises(Conflict, match="finished"):
            await other.run(run.id).send("say", "b")
    assert await client._services.runs.snapshot_difference(run.id) == ""


@pytest.mark.slow
async def test_a_new_owner_goes_on_from_the_checkpoint(make_server):
    node = await asyncio.to_thread(make_server(orchestrators=1, shards=2).start)
    worker = Worker(node.nats_url)
    chat = add_chat(worker, "chat")
    async with worker, Client(node.nats_url) as client:
        run = await client.start(chat, {"turns": 0, "notes": LARGE})
        await saved(client, run)
        await run.send("say", "a")
        await asyncio.to_thread(node.kill)
        await asyncio.to_thread(node.start)
        for text in ("b", "bye"):
            await run.send("say", text)
        assert await run.result(timeout=60) == ["a", "b"]
        await saved(client, run)
        assert await client._services.runs.snapshot_difference(run.id) == ""


@pytest.mark.slow
@pytest.mark.parametrize("notes", ["", LARGE], ids=["small", "oversized"])
async def test_a_restart_frees_the_checkpoints_before_it(server, client, unique, monkeypatch, notes):
    monkeypatch.setattr(run_data_cleaner, "_RECHECK_SECONDS", 0.1)
    monkeypatch.setattr(run_data_cleaner, "_CLOCK_SKEW_NS", 0)
    worker, store = Worker(server.nats_url), client._services.store

    async def save(value: int, ctx: TaskContext):
        await ctx.checkpoint(value)

    @worker.workflow(unique("saver"))
    async def saver(given: tuple[int, str], ctx: WorkflowContext):
        await ctx.run(save, given[0])
        if given[0] < 3:
            ctx.restart((given[0] + 1, ""))
        await ctx.set_state("listening")
        await ctx.receive("end")

    async def values(bucket):
        return [entry.value async for entry in store.bucket(bucket).scan(f"{run.id}.>")]

    async def only_the_last_is_left():
        return await values("checkpoints") == [b"3"]

    await client.register(saver.definition())
    run, release = await client.start(saver, (0, notes)), asyncio.Event()
    await run.signal("early", 1)
    await store.clock.start()
    async with worker:
        await until(run.state)
        cleaning = asyncio.create_task(run_data_cleaner.clean_run_data(store, release))
        try:
            await until(only_the_last_is_left)
        finally:
            release.set()
            await cleaning
            store.clock.stop()
    assert await values("signals") == [b"1"]
