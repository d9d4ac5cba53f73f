"""What an operator's `max_msg_size` refuses fails its step or run."""

import contextlib

import pytest

from dagnats import RunFailed
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.protocol import gates, subjects
from tests.support import Server
from tests.support.project import LONG_SLEEP, wait_for


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("server"), orchestrators=1).start()
    yield server
    server.kill()


@contextlib.asynccontextmanager
async def limited(server, stream, size):
    connection = await Connection.open(NatsOptions(server.nats_url), "test")
    config = (await api.request(connection, f"STREAM.INFO.{stream}"))["config"]
    await api.request(connection, f"STREAM.UPDATE.{stream}", config | {"max_msg_size": size})
    try:
        yield connection
    finally:
        await api.request(connection, f"STREAM.UPDATE.{stream}", config)
        await connection.close()


async def failure(run):
    with pytest.raises(RunFailed) as raised:
        await run.result(timeout=20)
    return str(raised.value)


CANCEL_ON = {"cancel_on": [{"event": "stop", "match": {"left": "id", "op": "eq", "right": "input.id"}}]}


@pytest.mark.parametrize(
    ("bucket", "step", "fields"),
    [
        (gates.RUN_TICKETS, "echo", {"concurrency": {"max_runs": 1}}),
        (gates.TASK_TICKETS, {"task": "limited", "max_task_concurrency": 1}, {}),
        (subjects.WAITERS, wait_for("paid"), {}),
        (subjects.WAITERS, LONG_SLEEP, CANCEL_ON),
    ],
)
async def test_a_ticket_or_waiter_that_is_refused_fails_its_run(server, project, bucket, step, fields):
    await project.register("flow", step, **fields)
    async with limited(server, f"KV_{bucket}", 100):
        run = await project.client.start(project.unique("flow"), {"id": 1})
        assert "size exceeds" in await failure(run)


async def test_a_timer_that_is_refused_fails_its_run(server, project):
    await project.register("flow", LONG_SLEEP)
    async with limited(server, subjects.TIMERS, 100):
        assert "size exceeds" in await failure(await project.client.start(project.unique("flow")))


async def test_a_matching_event_that_the_log_refuses_fails_its_step(server, project):
    step = wait_for("big")
    step["config"]["lookback"] = "1m"
    await project.register("flow", step)
    async with limited(server, subjects.HISTORY, 5000) as connection:
        await connection.request("event.big", b'{"id":1,"text":"%b"}' % (b"x" * 6000))
        run = await project.client.start(project.unique("flow"), {"id": 1})
        assert "does not fit the run's log" in await failure(run)
