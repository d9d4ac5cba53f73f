import contextlib
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pytest

from dagnats import Client, InvalidInput, RunFailed, TaskContext, Worker, Workflow, WorkflowContext
from tests.support import until
from tests.support.project import LONG_SLEEP

ODD = "a:b=c,d' OR 1=1 -- %_ é\r\nKV-Operation: PURGE\x00 + "


async def labels_of(run):
    return (await run.describe()).get("labels", {})


async def listed(client, count, **labels):
    async def is_complete():
        return await client.count_runs(labels=labels) == count

    await until(is_complete)
    return (await client.list_runs(labels=labels)).runs


async def test_labels_find_runs_and_stay_text(project, api, unique):
    client, customer = project.client, unique("c")
    name = await project.register("w", "echo", labels={"customer": "input.customer.id"})
    input = {"customer": {"id": customer}}
    ours = await api.post("/runs", {"workflow": name, "input": input, "labels": {"note": ODD, "n": 7}})
    await client.start(name, input | {"large": "x" * 70_000})  # its snapshot has no steps
    await client.start(name, {})
    assert len(await listed(client, 2, customer=customer)) == 2
    [summary] = await listed(client, 1, customer=customer, note=ODD, n=7)
    run = await api.ended(ours["run_id"])
    assert summary.labels == run["labels"] == {"customer": customer, "note": ODD, "n": "7"}
    assert summary.revision == run["revision"]
    query = f"label=customer:{customer}&label=note:"
    assert await api.get(f"/runs/count?{query}{quote(ODD, safe='')}") == {"count": 1}
    assert await api.get(f"/runs?{query}%25") == []
    for bad in ("label=", "label=customer", "label=a*:1", "label=a:1&label=a:2"):
        assert (await api.call("GET", f"/runs?{bad}")).status == 400


@pytest.mark.slow
async def test_labels_come_from_an_input_that_fits_no_message(make_server):
    flow = Workflow("w")
    flow.sleep("1h")
    flow.label(customer=flow.input("id"))
    async with Client(make_server().start().nats_url) as client:
        run = await client.start(flow, {"id": 7, "large": "x" * 10_000_000})
        assert await labels_of(run) == await labels_of(await run.retry()) == {"customer": "7"}
        assert await labels_of(await run.retry(input={"id": 8})) == {"customer": "8"}


async def test_bulk_actions_go_by_labels(project, api, unique):
    client, batch = project.client, {"batch": unique("b")}
    sleepy, fragile = await project.register("sleepy", LONG_SLEEP), await project.register("f", "fragile")
    chosen = await client.start_many(sleepy, [1, 2], labels=batch)
    spared, failed = await client.start(sleepy), await client.start(fragile, 3, labels=batch)
    with contextlib.suppress(RunFailed):
        await failed.result(timeout=30)
    with pytest.raises(InvalidInput, match="every run"):
        await client.cancel_runs(sleepy, labels={})
    for body in ({"labels": {}}, {"workflow_id": fragile, "labels": {}}, {}):
        assert (await api.call("POST", "/runs/retry", body | {"mode": "rerun"})).status == 400
    await listed(client, 3, **batch)
    assert {run.id for run in await client.cancel_runs(labels=batch)} == {run.id for run in chosen}
    assert await spared.status() == "running"
    await until(lambda: client.count_runs(labels=batch, status="failed"))
    retried = await client.retry_runs(labels=batch, mode="rerun")
    assert await labels_of(retried[failed.id]) == batch


@pytest.mark.slow
async def test_a_scheduled_run_keeps_its_labels_even_if_it_cannot_start(project, unique):
    client, batch = project.client, {"batch": unique("b")}
    kept, deleted = await project.register("kept", "echo"), await project.register("deleted", "echo")
    await client.start(kept, 1, delay=1, labels=batch)
    await client.schedule(deleted, 1, at=datetime.now(UTC) + timedelta(seconds=1), labels=batch)
    await client.delete_workflow(deleted)
    assert {run.workflow_id for run in await listed(client, 2, **batch)} == {kept, deleted}


@pytest.mark.slow
async def test_a_trigger_labels_its_runs(project, unique):
    trigger = {"id": unique("t"), "subject": {"subject": f"event.{unique('e')}"}}
    await project.register("w", "echo", labels={"customer": "input.data.id"}, triggers=[trigger])
    await project.client.send_event(unique("e"), {"id": unique("c")})
    await listed(project.client, 1, customer=unique("c"))


@pytest.mark.parametrize("way", ["nats", pytest.param("bridge", marks=pytest.mark.slow)])
async def test_a_handler_labels_its_run(server, client, unique, way):
    worker = Worker(server.nats_url) if way == "nats" else Worker(bridge_url=server.http)

    @worker.task(unique("bill"))
    def bill(ctx: TaskContext):
        ctx.blocking.label(invoice=2031, l0=ODD)
        with pytest.raises(InvalidInput, match="at most 16 labels"):
            ctx.blocking.label(extra="x")

    given = {f"l{index}": "" for index in range(15)}
    async with worker:
        run = await client.start(bill, labels=given)
        await run.result(timeout=30)
    assert await labels_of(run) == given | {"invoice": "2031", "l0": ODD}


@pytest.mark.slow
async def test_a_function_labels_its_run_once_however_often_it_is_replayed(server, client, unique):
    worker, began = Worker(server.nats_url), []

    async def send(ctx: TaskContext):
        await ctx.label(stage="sent")

    @worker.workflow(name=unique("order"))
    async def order(ctx: WorkflowContext):
        began.append(1)
        await ctx.label(stage="new", order=7)
        await ctx.run(send)
        await ctx.receive("go")

    async with worker:
        run = await client.start(order)

        async def is_suspended():
            return "function.suspended" in [event.type async for event in run.events()]

        await until(is_suspended)
        await run.send("go")
        await run.result(timeout=30)
    assert len(began) > 1
    assert await labels_of(run) == {"stage": "sent", "order": "7"}
    assert sum(["'order'" in repr(event.payload) async for event in run.events()]) == 1


async def family(project, step, labels):
    child = await project.register("child", step)
    spawn = {"type": "sub_workflow", "config": {"workflow": child}}
    return await project.client.start(await project.register("parent", spawn), labels=labels)


@pytest.mark.parametrize("mode", ["rerun", "replay"])
async def test_a_bulk_retry_leaves_a_child_to_its_parent(project, unique, mode):
    client, labels = project.client, {"customer": unique("c")}
    parent = await family(project, "fragile", labels)
    with pytest.raises(RunFailed):
        await parent.result(timeout=30)
    project.broken = False
    assert list(await client.retry_runs(mode=mode, labels=labels, dry_run=True)) == [parent.id]
    retried = await client.retry_runs(mode=mode, labels=labels)
    assert list(retried) == [parent.id]
    await retried[parent.id].result(timeout=30)
    assert await client.count_runs(labels=labels, status="completed") == 2


@pytest.mark.slow
async def test_a_bulk_cancel_reaches_a_parent_before_its_child(project, unique, monkeypatch):
    client, labels = project.client, {"customer": unique("c")}
    parent = await family(project, LONG_SLEEP, labels)
    await listed(client, 2, **labels)
    control = client._services.control
    cancel = control.cancel

    async def slow_for_the_parent(run_id, **options):
        if run_id == parent.id:
            with contextlib.suppress(RunFailed, TimeoutError):
                await parent.result(timeout=1)
        await cancel(run_id, **options)

    monkeypatch.setattr(control, "cancel", slow_for_the_parent)
    await client.cancel_runs(labels=labels)
    await until(lambda: client.count_runs(labels=labels, status="cancelled", workflow=unique("child")))
    assert await parent.status() == "cancelled"


async def test_a_bulk_action_spares_a_run_whose_log_has_other_labels(project, unique, monkeypatch):
    client = project.client
    run = await client.start(await project.register("w", LONG_SLEEP), labels={"batch": unique("new")})
    await listed(client, 1, batch=unique("new"))
    outdated = await client.list_runs(labels={"batch": unique("new")})

    async def page(*_, **__):
        return outdated

    monkeypatch.setattr(client._services.index, "page", page)
    assert await client.cancel_runs(labels={"batch": unique("old")}) == []
    assert [each.id for each in await client.cancel_runs(labels={"batch": unique("new")})] == [run.id]
