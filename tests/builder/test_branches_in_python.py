import functools
import operator

import pytest

from dagnats import InvalidDefinition, InvalidInput, Worker, Workflow
from dagnats.testing import Simulation


def whens(flow):
    return {step["id"]: step.get("when") for step in flow.definition()["steps"]}


def compared(op, **right):
    return {"left": "input.n", "op": op, **right}


@pytest.mark.parametrize(
    ("condition", "written"),
    [
        (lambda n, a: a, "step.a.output"),
        (lambda n, a: ~a.output("ok"), {"not": "step.a.output.ok"}),
        (lambda n, a: n == None, compared("==", value=None)),  # noqa: E711
        (lambda n, a: n != "input.n", compared("!=", value="input.n")),
        (lambda n, a: 5 < n, compared(">", value=5)),  # noqa: SIM300
        (lambda n, a: n <= a.output("n"), compared("<=", right="step.a.output.n")),
        (lambda n, a: a == n, compared("==", right="step.a.output")),
        (lambda n, a: n.is_in(range(2)), compared("in", value=[0, 1])),
        (lambda n, a: n.is_in(a), compared("in", right="step.a.output")),
        (
            lambda n, a: (n >= 1) & (n < 9) & a | n,
            {"any": [{"all": [compared(">=", value=1), compared("<", value=9), "step.a.output"]}, "input.n"]},
        ),
        (lambda n, a: functools.reduce(operator.or_, [n] * 200), {"any": ["input.n"] * 200}),
    ],
)
def test_a_condition_is_written_as_in_a_file(condition, written):
    flow = Workflow("flow")
    flow.step("b", when=condition(flow.input("n"), flow.step("a")))
    assert whens(flow)["b"] == written


def test_blocks_nest_and_end():
    flow = Workflow("flow")
    with flow.when(flow.input("a")):
        with pytest.raises(KeyError), flow.when(flow.input("b")):
            flow.step("inner", when=flow.input("c"))
            raise KeyError
        flow.sleep(1, id="outer")
    flow.step("always")
    assert whens(flow) == {
        "inner": {"all": ["input.a", "input.b", "input.c"]},
        "outer": "input.a",
        "always": None,
    }


def test_handlers_inherit_no_condition_whenever_they_were_made():
    flow = Workflow("flow")
    before = flow.step("before")
    with flow.when(flow.input("a")):
        flow.step(
            "one", on_failure="named", compensate=flow.step("inline", input=flow.failure("original_output"))
        )
        inside = flow.step("inside")
        flow.step("two", compensate=before)
    flow.step("three", compensate=inside)
    assert {step_id for step_id, when in whens(flow).items() if when} == {"one", "two"}


def test_a_handler_with_a_condition_of_its_own_is_refused():
    flow = Workflow("flow")
    undo = flow.step("undo", when=flow.input("a"))
    with pytest.raises(InvalidInput, match="has a when"):
        flow.step("do", compensate=undo)


def test_a_block_that_is_never_entered_is_refused():
    flow = Workflow("flow")
    flow.when(flow.input("approved"))
    flow.step("pay")
    with pytest.raises(InvalidDefinition, match="`with`"):
        flow.definition()


def test_a_branch_cannot_have_its_own_output():
    flow = Workflow("flow")
    with flow.when(flow.input("a")), pytest.raises(InvalidInput, match="one output"):
        flow.output(1)
    flow.output(None)
    with pytest.raises(InvalidInput, match="one output"):
        flow.output(2)


@pytest.mark.parametrize(
    ("condition", "error", "words"),
    [
        (lambda n, a: True, TypeError, "not True"),
        (lambda n, a: None, TypeError, "not None"),
        (lambda n, a: "input.n", TypeError, "expected a condition"),
        (lambda n, a: a == 1, TypeError, r"step.output\(\) =="),
        (lambda n, a: (n > 1) & True, TypeError, "not True"),
        (lambda n, a: n > 1 & a, TypeError, "not 1"),
        (lambda n, a: n > 1 and n < 9, TypeError, "parentheses"),
        (lambda n, a: n in [1, 2], TypeError, "is_in"),
        (lambda n, a: not n, TypeError, "no value until a run"),
        (lambda n, a: n.is_in("abc"), TypeError, "a list"),
        (lambda n, a: n > None, InvalidInput, "a number or a text"),
        (lambda n, a: n == Workflow("other").step("a"), InvalidInput, "other"),
    ],
)
def test_a_wrong_condition_is_refused_where_it_is_written(condition, error, words):
    flow = Workflow("flow")
    step = flow.step("a")
    with pytest.raises(error, match=words):
        flow.step("b", when=condition(flow.input("n"), step))
    with pytest.raises(error, match=words):
        flow.when(condition(flow.input("n"), step))
    assert whens(flow) == {"a": None}


@pytest.mark.parametrize(("kg", "carrier"), [(1, "post"), (40, "lorry")])
async def test_one_branch_runs_and_first_joins_them(kg, carrier):
    worker = Worker()

    @worker.task
    async def book(name: str) -> str:
        return name

    flow = Workflow("flow")
    is_heavy = flow.input("kg") > 30
    with flow.when(is_heavy):
        lorry = flow.step(book, input="lorry")
    flow.output(flow.first(lorry, flow.step(book, input="post", when=~is_heavy)))
    async with Simulation(worker) as simulation:
        await simulation.register(flow)
        run = await simulation.start(flow.name, {"kg": kg})
        assert await run.result() == carrier
        assert simulation.inputs(book) == [carrier]
