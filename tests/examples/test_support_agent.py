import subprocess
import sys

import pytest

from dagnats.testing import Simulation
from tests.manual.pages import ROOT
from tests.support import until

# The example's worker, with a model that notes its calls, and whose second call hangs while `hang` exists.
WATCHED_WORKER = """
import asyncio, pathlib, support_agent

request = support_agent.MODEL.request

async def noted(messages, *arguments, **keywords):
    call = "first" if len(messages) == 1 else "second"
    with open("calls", "a") as calls:
        print(call, file=calls)
    while call == "second" and pathlib.Path("hang").exists():
        await asyncio.sleep(0.05)
    return await request(messages, *arguments, **keywords)

support_agent.MODEL.request = noted
support_agent.worker.run()
"""


@pytest.mark.parametrize(
    ("decision", "told"),
    [("approve", "refunded 30 euros"), ("reject", "refused: worn"), (None, "did not answer")],
)
async def test_a_refund_needs_approval(load, tmp_path, decision, told):
    example = load("support_agent.py")
    async with Simulation(example.worker) as sim:
        run = await sim.start(example.support, "My lamp is broken.")
        [pending] = await sim.list_approvals()
        assert pending.input == {"number": 1, "item": "lamp", "euros": 30}
        if decision:
            await getattr(run, decision)("refund", body="worn")
        assert told in await run.result()
    assert (tmp_path / "refund-1.txt").exists() == (decision == "approve")


@pytest.mark.slow
async def test_killing_the_worker_repeats_no_finished_model_call(server, client, tmp_path):
    environment = server.env | {
        "DAGNATS_NATS_URL": server.nats_url,
        "PYTHONPATH": str(ROOT / "examples"),
        "AGENT_MODEL": "test",
    }
    workers = []

    def replace_worker():
        for worker in workers:
            worker.kill()
        workers.append(
            subprocess.Popen([sys.executable, "-c", WATCHED_WORKER], cwd=tmp_path, env=environment)
        )

    def calls():
        return (tmp_path / "calls").read_text().split()

    async def is_registered():
        return "support" in [workflow["name"] for workflow in await client.list_workflows()]

    async def waits_for_approval():
        return {"approval.requested", "function.suspended"} <= {event.type async for event in run.events()}

    (tmp_path / "hang").touch()
    try:
        replace_worker()
        await until(is_registered, 60)
        run = await client.start("support", "My lamp is broken.")
        await until(waits_for_approval)

        replace_worker()  # while a person decides
        await run.approve("refund")
        await until(lambda: "second" in calls(), 60)

        (tmp_path / "refund-1.txt").unlink()
        replace_worker()  # in the middle of a model call
        workers[-2].wait()
        (tmp_path / "hang").unlink()
        assert "refunded 30 euros" in await run.result(timeout=60)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    assert calls() == ["first", "second", "second"]
    assert not (tmp_path / "refund-1.txt").exists()
