from dataclasses import dataclass
from datetime import timedelta

import pytest

from dagnats import (
    BlockingClient,
    Client,
    InvalidInput,
    NotFound,
    RunFailed,
    Worker,
    Workflow,
    WorkflowContext,
)
from dagnats.testing import Simulation
from tests.support.servers import free_port


@dataclass
class Size:
    width: int


@pytest.fixture
def worker():
    return Worker()


@pytest.fixture
def halve(worker):
    @worker.task
    def halve(width: int) -> Size:
        return Size(width // 2)

    return halve


async def test_a_task_starts_later_and_gives_its_type(worker, halve):
    async with Simulation(worker) as sim:
        began = sim.now
        run, dropped = await sim.start(halve, 8, delay="30d"), await sim.start(halve, 2, delay=1)
        await sim.run(dropped.id).cancel()
        with pytest.raises(TimeoutError):
            await run.result(timeout="29d")
        assert (await run.status(), await dropped.status()) == ("pending", "cancelled")
        assert await run.result(timeout="2d") == Size(4)
        assert (sim.now - began, sim.inputs(halve)) == (timedelta(days=30), [8])
        with pytest.raises(RunFailed, match="cancelled"):
            await dropped.result()


async def test_only_what_a_worker_registers_is_known_by_name(worker, halve):
    registered, own = Workflow("registered"), Workflow("own")
    worker.register(registered)
    registered.step(halve)
    own.step(halve)
    async with Simulation(worker) as sim:
        for workflow in ("registered", own):
            assert await (await sim.start(workflow, 8)).result() == {"width": 4}
        with pytest.raises(NotFound):
            await sim.start("own")


async def test_a_tasks_retries_are_the_default_wherever_it_is_given(worker):
    calls = []

    @worker.task(retries=2, timeout="1m")
    async def fail():
        calls.append(1)
        raise OSError

    @worker.workflow(retries=7)
    async def function(how: str, ctx: WorkflowContext):
        await (ctx.call(fail) if how == "call" else ctx.run(fail))

    plain, overriding, handling = Workflow("a", retries=7), Workflow("b"), Workflow("c")
    plain.step(fail)
    overriding.step(fail, retries=0)
    handling.step(fail, retries=0, on_failure=fail)
    assert [step["timeout"] for step in handling.definition()["steps"]] == [60 * 10**9] * 2
    cases = [(fail, "", 3), (plain, "", 3), (overriding, "", 1), (handling, "", 4)]
    async with Simulation(worker) as sim:
        for workflow, input, attempts in [*cases, (function, "call", 3), (function, "run", 3)]:
            calls.clear()
            with pytest.raises(RunFailed):
                await (await sim.start(workflow, input)).result()
            assert len(calls) == attempts, (workflow, input)


def test_bad_defaults_are_refused_at_once(worker):
    with pytest.raises(InvalidInput, match="task slow: timeout"):
        worker.task("slow", timeout="soon")(lambda: None)
    with pytest.raises(InvalidInput, match="retries cannot be noted"):
        worker.task("method", retries=1)(Size(1).__repr__)


async def test_a_handlers_client_stays_in_the_simulation(worker, halve):
    nowhere = f"nats://127.0.0.1:{free_port()}"

    @worker.lifespan
    async def connected():
        async with Client(nowhere) as client:
            yield client

    @worker.task
    async def sharing(ctx):
        return (await ctx.resources.start(halve, 8)).id

    @worker.task
    async def awaiting():
        async with Client(nowhere) as client:
            return (await client.start(halve, 8)).id

    @worker.task
    def blocking():
        with BlockingClient(nowhere) as client:
            return client.start(halve, 8, delay="1h").id

    @worker.task
    async def listing():
        async with Client(nowhere) as client:
            await client.list_runs()

    async with Simulation(worker) as sim:
        for task in (sharing, awaiting, blocking):
            started = await (await sim.start(task)).result()
            assert await sim.run(started).result() == {"width": 4}
        with pytest.raises(RunFailed, match="can only start runs"):
            await (await sim.start(listing)).result()
