import asyncio
import json

import pytest

from dagnats import Conflict, InvalidInput, NotFound
from tests.support import until

NEVER_SOON = {"cron": {"expression": "0 0 29 2 *"}}


async def test_a_subject_trigger_follows_its_changes(api, client, echo, unique):
    flow, trigger, connection = await echo(), unique("t"), client._services.store.connection

    async def fires_on(subject):
        async def fired():
            connection.publish(subject, json.dumps(subject).encode())
            newest = await client.trigger_history(trigger, limit=1)
            return newest and (await client.run(newest[0]["run_id"]).result(timeout=30))["data"] == subject

        await until(fired, what=subject)

    await api.post("/triggers", {"id": trigger, "workflow_id": flow, "subject": {"subject": unique("a.*")}})
    await fires_on(unique("a.b"))
    await api.call("PATCH", f"/triggers/{trigger}", {"subject": {"subject": f"event.{unique('c')}"}})
    connection.publish(unique("a.b"), b"1")
    await fires_on(f"event.{unique('c')}")
    assert (await api.call("DELETE", f"/triggers/{trigger}")).status == 200
    assert (await api.call("GET", f"/triggers/{trigger}")).status == 404
    assert await client.trigger_history(trigger)


async def test_registering_again_drops_only_the_inline_triggers_that_are_gone(client, echo, unique):
    first, second = ({"webhook": {"path": f"/hooks/{unique(name)}"}} for name in "ab")
    flow = await echo(first, second, NEVER_SOON)
    alone = await client.create_trigger({"workflow_id": flow, **NEVER_SOON})
    await echo(second, first)
    found = {each["id"]: each.get("webhook") for each in await client.list_triggers(workflow=flow)}
    assert found == {unique("t0"): second["webhook"], unique("t1"): first["webhook"], alone: None}
    await echo()
    assert [each["id"] for each in await client.list_triggers(workflow=flow)] == [alone]
    with pytest.raises(Conflict, match=alone):
        await client.delete_workflow(flow)
    await client.delete_workflow(flow, force=True)
    with pytest.raises(NotFound, match=flow):
        await client.fire_trigger(alone)
    assert "not found" in (await client.trigger_history(alone))[0]["error"]


async def test_a_path_has_one_trigger(client, unique):
    hook = {"workflow_id": unique("flow"), "webhook": {"path": f"/hooks/{unique('a')}"}}
    outcomes = await asyncio.gather(*(client.create_trigger(hook) for _ in range(8)), return_exceptions=True)
    [winner] = [each for each in outcomes if not isinstance(each, Conflict)]
    assert [each["id"] for each in await client.list_triggers(workflow=unique("flow"))] == [winner]
    rival = {"name": unique("rival"), "steps": [{"id": "a", "task": "a"}]}
    for trigger in {"id": unique("t"), "webhook": hook["webhook"]}, {"id": winner, **NEVER_SOON}:
        with pytest.raises(Conflict, match=winner):
            await client.register(rival | {"triggers": [trigger]})
    with pytest.raises(NotFound):
        await client.workflow(rival["name"])
    await client.delete_trigger(winner)
    await client.create_trigger(hook)


async def test_a_change_keeps_the_secret_and_the_kind(api, client, echo, unique):
    path, trigger = f"/hooks/{unique('a')}", unique("t0")
    await echo({"webhook": {"path": path, "secret": "hidden-text"}})
    await client.update_trigger(trigger, {"enabled": False})
    assert (await api.call("POST", path)).status == 404
    assert (await api.call("POST", f"/triggers/{trigger}/fire")).status == 409
    changed = await api.call(
        "PATCH", f"/triggers/{trigger}", {"enabled": True, "webhook": {"path": path + "2"}}
    )
    assert [(await api.call("POST", each)).status for each in (path, path + "2")] == [404, 401]
    assert "hidden-text" not in json.dumps([changed.body, await api.get("/triggers")])
    with pytest.raises(InvalidInput, match="kind"):
        await client.update_trigger(trigger, {"webhook": None, **NEVER_SOON})


async def test_the_commands(server, client, echo):
    flow = await echo()

    def cli(*words):
        done = server.cli("trigger", *words, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    trigger = cli("create", flow, "--subject", flow, "--debounce", "1h")["trigger_id"]
    cli("update", trigger, "--debounce=0", "--batch=5", "--batch-timeout=1s")
    [listed] = cli("list", "--workflow", flow)
    assert (listed["batch"], listed.get("debounce")) == ({"max_size": 5, "timeout": 10**9}, None)
    run_id = cli("fire", trigger, "[1]")["run_id"]
    envelope = await client.run(run_id).result(timeout=30)
    assert (envelope["trigger"], envelope["data"]) == ("manual", [1])
    assert run_id in server.cli("trigger", "history", trigger).stdout
    assert cli("test", "0 0 29 2 *", "--tz=Asia/Tokyo")["next_times"][0].endswith("-02-29T00:00:00+09:00")
    refused = server.cli("trigger", "create", flow, "--cron", "* * *")
    assert (refused.returncode, "needs 5 fields" in refused.stderr) == (1, True)
