import contextlib
import json
from datetime import UTC, datetime, timedelta

import pytest

from dagnats import Client, InvalidInput, NotFound
from tests.support import until


def later(**span):
    return datetime.now(UTC) + timedelta(**span)


async def test_a_run_starts_at_its_time_with_the_definition_of_that_time(api, client, echo, unique):
    flow, gone = await echo(), await api.register(unique("gone"))
    at = later(seconds=2)
    withdrawn = await client.schedule(flow, at=at)
    await client.cancel_scheduled(withdrawn)
    orphan = await client.schedule(gone, at=at)
    await client.delete_workflow(gone)
    kept = await client.schedule(flow, {"n": 1}, at=at)

    async def ended(run_id):
        async def started():
            with contextlib.suppress(NotFound):
                return await client.run(run_id).describe()

        await until(started)
        return await api.ended(run_id)

    run = await ended(kept)
    assert run["output"] == {"n": 1}
    assert datetime.fromisoformat(run["created_at"]) >= at
    run = await ended(orphan)
    assert (run["status"], "not found" in run["error"]) == ("failed", True)
    assert (await api.call("GET", f"/runs/{withdrawn}")).status == 404
    assert (await api.call("DELETE", f"/runs/{kept}/scheduled")).status == 400


async def test_a_scheduled_run_can_be_found_and_withdrawn(server, api, client, echo):
    flow = await echo(input_schema={"type": "integer"})
    request = {"workflow": flow, "input": 1, "run_at": later(hours=1).isoformat()}
    first, again = [await api.post("/runs", request, headers={"Idempotency-Key": "k"}) for _ in range(2)]
    assert first == again == {"run_id": first["run_id"], "status": "scheduled"}
    assert (await api.get(f"/runs/{first['run_id']}/scheduled"))["input"] == 1
    second = json.loads(server.cli("run", "start", flow, "2", "--at=2h", "--json").stdout)["run_id"]
    listed = await api.get(f"/runs/scheduled?workflow={flow}")
    assert [run["run_id"] for run in listed] == [first["run_id"], second]
    assert "its start at" in server.cli("run", "status", second).stdout
    assert server.cli("run", "cancel", second).returncode == 0
    assert [(await api.call("DELETE", f"/runs/{first['run_id']}/scheduled")).status for _ in "12"] == [
        200,
        400,
    ]
    assert await client.list_scheduled(workflow=flow) == []
    for input, at, cause in ("text", later(days=1), "validation"), (1, later(days=366), "365 days"):
        with pytest.raises(InvalidInput, match=cause):
            await client.schedule(flow, input, at=at)
    past = await api.post("/runs", request | {"run_at": later(days=-1).isoformat()})
    assert (await api.ended(past["run_id"]))["output"] == 1


async def test_no_more_are_stored_than_the_limit(store, nats_server, monkeypatch):
    monkeypatch.setattr("dagnats.client.scheduling._MAX_STORED", 2)
    async with Client(nats_server.url) as client:
        flow, at = await client.register({"name": "w", "steps": [{"id": "a", "task": "t"}]}), later(hours=1)
        first, _ = [await client.schedule(flow, at=at, idempotency_key=key) for key in "ab"]
        with pytest.raises(InvalidInput, match="too many scheduled runs"):
            await client.schedule(flow, at=at)
        assert await client.schedule(flow, at=at, idempotency_key="a") == first
        assert len(await client.list_scheduled()) == 2
