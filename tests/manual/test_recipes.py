"""The programs of docs/recipes.md do what the page says. Those in examples/ have tests of their own."""

import re
from datetime import timedelta
from types import ModuleType

import pytest

from dagnats import Client, RunFailed
from dagnats.testing import Simulation
from tests.manual.pages import ROOT
from tests.support import until

_INTRO, *_SECTIONS = (ROOT / "docs/recipes.md").read_text().split("\n## ")


def code_in(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


[HEADER] = code_in(_INTRO)
RECIPES = {section.partition("\n")[0]: code_in(section) for section in _SECTIONS}
FAN_OUT = RECIPES["A fan-out that tolerates failures"]
EXCERPTS = [code for recipe in RECIPES.values() for code in recipe if code.startswith("# examples/")]


def load(*code):
    app = ModuleType("app")
    exec("\n".join([HEADER, *code]), vars(app))
    return app


@pytest.fixture
def on_server(server, monkeypatch):
    monkeypatch.setenv("DAGNATS_NATS_URL", server.nats_url)


@pytest.fixture
def files(tmp_path):
    (tmp_path / "a").write_text("one two")
    (tmp_path / "b").write_text("three")
    return [str(tmp_path / name) for name in ("a", "gone", "b")]


def cancelled(capsys):
    return re.findall(r"^cancelled (\w+)", capsys.readouterr().out, re.MULTILINE)


def test_an_excerpt_is_what_its_example_says():
    assert len(EXCERPTS) == 3
    for excerpt in EXCERPTS:
        name, _, code = excerpt.removeprefix("# ").partition("\n")
        assert code in (ROOT / name).read_text(), name


@pytest.mark.parametrize(("kg", "way"), [(30, "by post"), (30.5, "by freight")])
async def test_the_function_and_the_graph_take_the_same_branch(kg, way):
    app = load(*RECIPES["If and else"])
    async with Simulation(app.worker) as sim:
        for workflow in (app.ship, await sim.register(app.flow)):
            assert await (await sim.start(workflow, kg)).result() == way


async def test_a_fan_out_outlives_a_missing_file(files):
    app = load(*FAN_OUT)
    async with Simulation(app.worker) as sim:
        run = await sim.start(await sim.register(app.flow), files)
        assert await run.result() == {"bytes": 12, "failed": [files[1]]}
        assert sim.inputs(app.measure).count(files[1]) == 3
        assert await (await sim.start(app.few_sizes, files)).result() == [7, None, 5]


async def test_each_item_goes_through_both_steps(files):
    async with Simulation(load(*RECIPES["Several steps for each item"]).worker) as sim:
        assert await (await sim.start("library", files[::2])).result() == [2, 1]


async def test_a_saga_undoes_the_last_booking_first(capsys):
    app = load(*RECIPES["A saga"])
    async with Simulation(app.worker) as sim:
        with pytest.raises(RunFailed, match="sold out"):
            await (await sim.start(app.trip, "Atlantis")).result()
        assert cancelled(capsys) == ["car", "hotel"]

        run = await sim.start(app.trip, "Oslo")
        await sim.settle()
        await run.cancel()
        await sim.settle()
        assert (await run.status(), cancelled(capsys)) == ("cancelled", ["flight", "car", "hotel"])

        run = await sim.start(app.trip, "Oslo")
        await run.approve("confirm")
        assert (len(await run.result()), cancelled(capsys)) == (3, [])


async def test_a_saga_is_not_undone_when_its_worker_stops(on_server, client, capsys):
    first, second = (load(*RECIPES["A saga"]) for _ in range(2))
    async with first.worker:
        run = await client.start(first.trip, "Oslo")
        await logged(run, "approval.requested")
    await run.approve("confirm")
    async with second.worker:
        assert (len(await run.result(timeout=60)), cancelled(capsys)) == (3, [])


async def logged(run, event_type):
    async for event in run.events(follow=True):
        if event.type == event_type:
            return
    raise AssertionError(f"the run ended without {event_type}")


async def test_primes_are_counted_in_child_processes(on_server, client):
    app = load(*RECIPES["CPU-bound work"])
    async with app.worker:
        assert await (await client.start(app.primes_below, 60_000)).result(timeout=60) == 6057


async def test_an_import_goes_on_from_its_checkpoint(tmp_path):
    lines = [b"%999d\n" % number for number in range(2500)]
    (tmp_path / "rows").write_bytes(b"".join(lines))
    app = load(*RECIPES["A large file"])
    batches = []

    def store(batch):
        batches.append(batch)
        if len(batches) == 2:
            raise ConnectionError

    app.store = store
    async with Simulation(app.worker) as sim:
        run = await sim.start(await sim.register(app.flow), str(tmp_path / "rows"))
        assert await run.result() == 2500
    del batches[1]
    assert [line for batch in batches for line in batch] == lines


async def test_a_reminder_comes_after_three_days():
    app = load(*RECIPES["Later, and on a schedule"])

    @app.worker.task
    async def sign_up(email: str) -> str:
        async with Client() as client:
            return await app.remind_later(client, email)

    flow = app.Workflow("sign-up")
    flow.step(sign_up)
    async with Simulation(app.worker) as sim:
        began = sim.now
        run_id = await (await sim.start(await sim.register(flow), "a@example.com")).result()
        assert await sim.run(run_id).result() == "reminded a@example.com"
        assert sim.now - began == timedelta(days=3)


async def test_a_worker_registers_its_schedule(on_server, client):
    async with load(*RECIPES["Later, and on a schedule"]).worker:
        try:
            run = await client.fire_trigger("mornings")
            assert re.fullmatch(r"1 sent for \d{4}-\d\d-\d\d", await run.result(timeout=60))
        finally:
            await client.delete_workflow("morning_reminders", force=True)


async def test_only_new_runs_take_a_patched_step(on_server, client):
    before, after = RECIPES["Deploying under open runs"]
    old, new = load(before), load(before.partition("@worker")[0], after)
    async with old.worker:
        open_run = await client.start(old.onboard, "a")
        await logged(open_run, "function.step.completed")
    async with new.worker:
        new_run = await client.start(new.onboard, "b")
        for run in (open_run, new_run):
            await run.send("confirmed", None)
        assert await open_run.result(timeout=60) == ["welcomed a"]
        assert await new_run.result(timeout=60) == ["screened b", "welcomed b"]


async def test_only_one_customers_runs_are_resumed(on_server, client, unique, capsys):
    app = load(*RECIPES["One customer's failed runs"])
    me = unique("customer")
    async with app.worker:
        mine, other = [await client.start(app.monthly_bill, {"customer": name}) for name in (me, "other")]

        async def both_failed():
            page = await client.list_runs(workflow="monthly_bill", status="failed")
            return {mine.id, other.id} <= {summary.run_id for summary in page.runs}

        await until(both_failed)
        app.CARDS |= {me: "amex", "other": "visa"}
        await app.resume_failed(client, me)
        assert await mine.result(timeout=60) == "charged amex"
        assert await other.status() == "failed"
    assert re.fullmatch(f"{mine.id} .*KeyError.*\n", capsys.readouterr().out)


async def test_the_unit_tests_pass(capsys):
    app = load(*RECIPES["A saga"], *FAN_OUT, *RECIPES["Unit tests"])
    await app.test_an_unconfirmed_trip_is_undone(capsys)
    await app.test_sizes_are_added_up()
