import pytest

from dagnats.client.bulk import BulkCancel, BulkStart
from dagnats.client.services import Services
from dagnats.errors import Conflict, NotFound

FLOW = {"name": "w", "steps": [{"id": "a", "task": "a"}]}
TRIGGER = {"id": "t", "cron": {"expression": "@daily", "input": 0}}


async def test_what_an_old_node_would_ignore_is_refused_and_leaves_nothing(old_store):
    services = Services(old_store)
    await services.workflows.register(FLOW)
    run_id = await services.starter.start("w", b"1")
    for request in (
        lambda: services.control.pause(run_id),
        lambda: services.control.unpause(run_id),
        lambda: services.starter.start("w", labels={"a": 1}),
        lambda: services.scheduler.schedule("w", b"1", 1, labels={"a": 1}),
        lambda: services.bulk.start(BulkStart("w", [b"1"], {"a": 1})),
        lambda: services.workflows.register(FLOW | {"name": "other", "labels": {"a": "input"}}),
        lambda: services.control.cancel(run_id, compensate=True),
        lambda: services.bulk.cancel(BulkCancel(workflow_id="w", compensate=True)),
        lambda: services.triggers.create(TRIGGER | {"workflow_id": "w"}),
        lambda: services.workflows.register(FLOW | {"name": "other", "triggers": [TRIGGER]}),
    ):
        with pytest.raises(Conflict, match="until every node is upgraded"):
            await request()
    assert len([each async for each in services.runs.events(run_id)]) == 1
    assert not await services.triggers.all()
    with pytest.raises(NotFound):
        await services.definitions.latest("other")
