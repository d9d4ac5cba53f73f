import pytest
from msgspec import Raw

from dagnats import Conflict, RunFailed
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.versions import FIRST_RULES


@pytest.mark.parametrize("detach", [False, True])
async def test_a_cancel_that_would_not_undo_a_child_is_refused(server, client, unique, detach):
    name, run_id = unique("parent"), names.new_id()
    nap = {"id": "nap", "type": "sleep", "config": {"duration": "1h"}}
    config = {"workflow": "child", "detach": detach}
    child = {"id": "ship", "type": "sub_workflow", "depends_on": ["nap"], "config": config}
    await client.register({"name": name, "steps": [nap, child]})
    revision = (await client._services.definitions.latest(name)).revision
    start = Raw(wire.encode(wire.Start(name, revision, rules=FIRST_RULES)))
    event = wire.Event(events.WORKFLOW_STARTED, run_id, payload=start)
    await client._services.store.publisher.store(subjects.history(run_id), wire.encode(event), "")
    run = client.run(run_id)

    if detach:
        await run.cancel(compensate=True)
    else:
        with pytest.raises(Conflict, match="step ship without undoing it"):
            await run.cancel(compensate=True)
        assert events.COMPENSATION_REQUESTED not in [each.type async for each in run.events()]
        await run.cancel()
    with pytest.raises(RunFailed, match="cancelled"):
        await run.result(timeout=30)
