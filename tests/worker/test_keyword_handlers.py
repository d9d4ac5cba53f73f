from datetime import date
from functools import partial

import pytest

from dagnats import PermanentError, Worker
from dagnats.testing import Simulation
from dagnats.worker.handler import Handler


def pay(*, day: "date", amount: int = 0, bank="none", ctx):
    return day, amount, bank, ctx


def call(function, data):
    handler = Handler(function, "pay", 1, "")
    handler.resolve_types()
    return handler.bind(data, "context")()


def test_keys_are_decoded_by_name_and_never_replace_what_is_bound():
    data = b'{"day":"2026-01-02","bank":"theirs","ctx":1,"other":2}'
    assert call(pay, data) == (date(2026, 1, 2), 0, "theirs", "context")
    assert call(partial(pay, bank="ours"), data)[2] == "ours"


def test_a_handler_whose_keywords_all_have_defaults_takes_no_input():
    assert call(lambda *, limit=3, ctx: limit, b'{"limit":9}') == 3


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"", "no key 'day'"), (b"[]", "object"), (b'{"day":"2026-01-02","amount":"x"}', "key 'amount'")],
)
def test_a_bad_input_names_the_cause(data, cause):
    with pytest.raises(PermanentError, match=cause):
        call(pay, data)


async def test_a_workflow_function_takes_keywords():
    worker = Worker()

    @worker.workflow
    async def year(ctx, *, day: date, later: int = 1):
        return day.year + later

    async with Simulation(worker) as sim:
        assert await (await sim.start(year, {"day": "2026-01-02"})).result() == 2027
