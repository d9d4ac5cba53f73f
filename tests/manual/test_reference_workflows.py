"""The workflows of docs/workflows.md: a file and its Python are the same, and do what the page says."""

from contextlib import asynccontextmanager
from itertools import pairwise

import pytest

from dagnats import PermanentError, RateLimit, Retry, RunFailed, Worker, Workflow
from dagnats.definition.files import read_document
from dagnats.definition.parsing import parse_definition
from dagnats.testing import Simulation
from tests.manual.pages import ROOT, blocks

BLOCKS = blocks(ROOT / "docs/workflows.md")
PAIRS = {
    file.split()[1]: (file, code)
    for (first, code), (second, file) in pairwise(BLOCKS)
    if (first, second) == ("python", "yaml")
}


def built(name):
    scope = {"Workflow": Workflow, "Retry": Retry, "RateLimit": RateLimit}
    exec(PAIRS[name][1], scope)
    return scope["flow"]


def meaning(document):
    definition = parse_definition(document)
    return definition.output, {step.id: step for step in definition.steps}


def echo(value):
    return value


def refuse(value):
    raise PermanentError("refused")


@asynccontextmanager
async def started(name, run_input, **handlers):
    async with Simulation(Worker()) as sim:
        for task, handler in handlers.items():
            sim.replace(task, handler)
        yield sim, await sim.start(await sim.register(built(name)), run_input)


def test_only_the_first_python_block_stands_without_a_file():
    assert [language for language, _ in BLOCKS].count("python") == len(PAIRS) + 1


@pytest.mark.parametrize("name", PAIRS)
def test_both_forms_give_one_definition(name):
    assert meaning(built(name).definition()) == meaning(read_document(PAIRS[name][0].encode()))


async def test_an_invoice_takes_its_values_from_three_places():
    order = {"lines": [2, 3], "customer": {"email": "a@example.com"}}
    async with started("invoice", order, price=lambda lines: {"total": sum(lines)}, mail=echo) as (_, run):
        message = {"to": "a@example.com", "total": 5, "language": "en"}
        assert await run.result() == {"total": 5, "message": message}


SHIPPING = {"weigh": echo, "post": lambda _: "P", "crate": echo, "freight": lambda _: "F", "notify": echo}


@pytest.mark.parametrize(("kg", "tracking", "freights"), [(30, "P", 0), (31, "F", 1)])
async def test_a_parcel_takes_one_branch(kg, tracking, freights):
    async with started("ship", {"kg": kg}, **SHIPPING) as (sim, run):
        assert await run.result() == {"tracking": tracking}
        assert len(sim.inputs("freight")) == freights


async def test_a_weight_that_is_text_takes_neither():
    async with started("ship", {"kg": "31"}, **SHIPPING) as (sim, run):
        with pytest.raises(RunFailed, match='"31"'):
            await run.result()
        assert sim.inputs("post") == sim.inputs("crate") == []


async def test_an_unpaid_order_is_neither_reviewed_nor_closed():
    async with started("order", {"id": 7}) as (_, run):
        assert await run.result() is None


async def test_the_newsletter_outlives_a_bad_address():
    readers = {"readers": [{"email": ""}, {"email": "a@example.com"}]}
    handlers = {"render": lambda _: "<p>", "send": lambda letter: letter if letter["to"] else refuse(letter)}
    async with started("newsletter", readers, **handlers) as (_, run):
        assert await run.result() == [
            {"error": "refused"},
            {"output": {"to": "a@example.com", "html": "<p>"}},
        ]


async def test_the_trip_frees_its_hotel_by_the_booking():
    handlers = {"book_flight": echo, "pay": refuse, "free_hotel": echo, "free_flight": echo}
    async with started("trip", {}, book_hotel=lambda _: {"booking": "H1"}, **handlers) as (sim, run):
        with pytest.raises(RunFailed, match="refused"):
            await run.result()
        assert sim.inputs("free_hotel") == ["H1"]
