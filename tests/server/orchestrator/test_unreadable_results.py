from msgspec import Raw

from dagnats.protocol import subjects, wire
from dagnats.protocol.names import new_id
from tests.support import until

STEPS = [{"id": "a", "task": "t"}, {"id": "b", "task": "t", "depends_on": ["a"]}]


async def report(bench, run_id, payload):
    await bench.take(run_id, "a")
    await bench.report(run_id, "a", Raw(payload))


async def letters(bench, run_id):
    return await until(lambda: bench.stored(subjects.DEAD_LETTERS, f"dead.{run_id}._event"))


async def test_it_is_dead_lettered_and_fails_its_step(bench):
    for payload, cause in ((b"NaN", "malformed"), (b'"caf\xe9"', "not UTF-8")):
        run_id = await bench.start(STEPS)
        await report(bench, run_id, payload)

        assert cause in (await bench.ended(run_id))["error"]
        assert payload in (await letters(bench, run_id))[0].data
        async for logged in bench.services.runs.events(run_id):
            assert logged.data.decode() and wire.encode(logged.event).decode()


async def test_the_next_owner_fails_the_step(bench):
    run_id = await bench.start(STEPS)
    await bench.take(run_id, "a")
    await bench.acked()
    await bench.kill_owner()
    await bench.report(run_id, "a", Raw(b"NaN"))
    await bench.start_owner()

    assert "could not be read" in (await bench.ended(run_id))["error"]
    assert (await bench.types(run_id)).count("step.failed") == 1


async def test_latin_1_that_the_first_rules_accepted_is_not_passed_on(bench):
    await bench.services.workflows.register({"name": "flow", "steps": STEPS})
    start = wire.Start("flow", (await bench.services.definitions.latest("flow")).revision)
    run_id = new_id()
    await bench.store.append(wire.Event("workflow.started", run_id, payload=Raw(wire.encode(start))), run_id)
    await report(bench, run_id, b'"caf\xe9"')

    run = await bench.ended(run_id)
    assert run["steps"]["a"]["status"] == "completed"
    assert "input is not UTF-8" in run["steps"]["b"]["error"]
    assert not await bench.tasks(run_id)
