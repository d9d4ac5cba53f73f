"""What `register` takes, and what it tells."""

import pytest

from dagnats import NotFound, Worker, Workflow, WorkflowContext


async def test_a_function_can_be_registered_and_started_before_its_worker(server, client, unique):
    worker = Worker(server.nats_url)

    @worker.workflow(unique("early"))
    async def early(number: int, ctx: WorkflowContext) -> int:
        return number + 1

    with pytest.raises(NotFound, match="not found: start its worker first"):
        await client.start(early, 1)
    assert await client.register(early) == early.name
    run = await client.start(early, 1)
    async with worker:
        assert await run.result(timeout=30) == 2


@pytest.mark.parametrize("by", ["client", "worker"])
async def test_a_match_on_a_step_that_is_no_ancestor_is_logged(server, client, unique, caplog, by):
    flow = Workflow(unique("pay"))
    worker = Worker(server.nats_url)
    began = flow.step(worker.task(unique("begin"))(lambda: None))
    flow.wait_for_event("paid", where="ref", equals=began.output("ref"), timeout="1m", id="racing")
    flow.wait_for_event("paid", where="ref", equals=began.output("ref"), timeout="1m", after=began)
    if by == "client":
        await client.register(flow)
    else:
        worker.register(flow)
        async with worker:
            pass
    (warning,) = [line for line in caplog.messages if "no ancestor" in line]
    assert flow.name in warning and "racing" in warning and "after" in warning
    assert not (await client.workflow(flow.name))["steps"][1].get("depends_on")
