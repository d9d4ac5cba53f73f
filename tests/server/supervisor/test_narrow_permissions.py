"""Users that may do only what their calls need, and a node whose timer is refused."""

import asyncio
import json
import signal

import pytest

from dagnats import Client, Worker
from dagnats.dispatch import Dispatcher, Message
from dagnats.dispatch import Worker as DispatchWorker
from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol import subjects
from dagnats.server.supervisor import diagnostics, settings
from dagnats.store import permissions, probes, resources
from dagnats.store.cluster import readiness
from dagnats.store.cluster.members import MemberRecord
from tests.support import NatsServer
from tests.support.waiting import until_sync

LAYOUT = "$JS.API.STREAM.INFO.WORKFLOW_HISTORY"
STARTER = [LAYOUT, "$JS.API.STREAM.MSG.GET.KV_workflow_defs", "history.*"]
STARTER += ["$KV.idempotency_keys.>", "$JS.API.STREAM.MSG.GET.KV_idempotency_keys"]
WORKER = [LAYOUT, "history.*", "$KV.workers.>", "$JS.ACK.>", "$JS.API.CONSUMER.>"]
WORKER += ["$JS.API.STREAM.MSG.GET.KV_workflow_runs"]


class Users:
    def __init__(self, directory):
        self.file = directory / "nats.conf"
        self.server = NatsServer(directory / "nats", "-c", self.file)

    def allow(self, **permissions):
        users = [{"user": "any", "password": "pw"}]
        users += [{"user": name, "password": "pw", "permissions": each} for name, each in permissions.items()]
        self.file.write_text(json.dumps({"authorization": {"users": users}}))
        if self.server.alive:
            self.server.process.send_signal(signal.SIGHUP)
        else:
            self.server.start()

    def url(self, user):
        return self.server.url.replace("//", f"//{user}:pw@")


@pytest.fixture
def users(tmp_path):
    users = Users(tmp_path)
    yield users
    users.server.kill()


def only(publish, *subscribe):
    return {"publish": publish, "subscribe": ["_INBOX.>", *subscribe]}


async def test_a_program_is_refused_only_what_it_may_not_do(users, make_server):
    silent = [subject for subject in WORKER if subject != "history.*"]
    users.allow(starter=only(STARTER), worker=only(WORKER), silent=only(silent))
    node = make_server(nats_url=users.url("any"), orchestrators=1, shards=1)
    await asyncio.to_thread(node.start)
    worker, unfit = Worker(users.url("worker")), Worker(users.url("silent"))
    for each in (worker, unfit):
        each.task("echo")(lambda input: input)
    async with asyncio.timeout(30):
        with pytest.raises(Unavailable, match=r"publish to history\.\*"):
            async with unfit:
                pass
        async with Client(users.url("any")) as admin, Client(users.url("starter")) as starter, worker:
            await admin.register({"name": "echo", "steps": [{"id": "a", "task": "echo"}]})
            ways = [{}, {"idempotency_key": "k"}, {"idempotency_key": "k"}]
            runs = [await starter.start("echo", 7, **way) for way in ways]
            assert len({run.id for run in runs}) == 2
            for run in runs:
                await admin.run(run.id).result()
            with pytest.raises(Unavailable, match="permissions"):
                await starter.list_runs()


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["CREATE", "MSG.NEXT"])
def test_a_node_whose_timers_cannot_be_read_is_not_ready(users, make_server, verb):
    users.allow(node={})
    node = make_server(nats_url=users.url("node"), orchestrators=1, shards=1).start()
    denied = [f"$JS.API.CONSUMER.{each}.SLEEP_TIMERS.*" for each in {verb, "MSG.NEXT"}]
    users.allow(node={"publish": {"deny": denied}})
    until_sync(lambda: not node.is_ready(), 55, "a 503")
    users.allow(node={})
    until_sync(node.is_ready, 40, "readiness")


async def test_dispatch_works_with_the_manuals_permissions(users):
    api = [f"$JS.API.STREAM.{verb}.TASKS" for verb in ("INFO", "CREATE", "UPDATE", "MSG.GET", "MSG.DELETE")]
    api += ["$JS.API.STREAM.PURGE.TASKS", "$JS.API.CONSUMER.*.TASKS.>", "$JS.API.CONSUMER.MSG.NEXT.TASKS.*"]
    users.allow(app=only(["work.>", "done.>", "$JS.ACK.>", "$JS.API.INFO", LAYOUT, *api], "done.>"))
    worker = DispatchWorker(nats_url=users.url("app"))

    @worker.handle("echo")
    async def echo(message):
        return message.inputs

    async with asyncio.timeout(20), worker, Dispatcher(users.url("app")) as dispatcher:
        assert (await dispatcher.run("echo", Message(inputs={"a": "b"}))).outputs == {"a": "b"}


async def test_doctor_names_a_paused_shard(users):
    users.allow()
    node = settings.load({"nats_url": users.url("any")}, None).settings
    connection = await Connection.open(NatsOptions.from_environment(users.url("any")), "test")
    try:
        await resources.set_up(connection, shards=1)
        await resources.ensure_shard_consumer(connection, 0)
        pause = f"CONSUMER.PAUSE.{subjects.HISTORY}.{subjects.shard_consumer(0)}"
        await api.request(connection, pause, {"pause_until": "2200-01-01T00:00:00Z"})
    finally:
        await connection.close()
    (finding,) = [each for each in await diagnostics.examine(node.nats, "node", node) if each.fatal]
    assert "is paused" in finding.text


async def test_trying_permissions_finds_a_subscription_and_delivers_nothing(users):
    users.allow(node={"subscribe": {"deny": ["api.>"]}})
    node, listener = [
        await Connection.open(NatsOptions.from_environment(users.url(user)), user) for user in ("node", "any")
    ]
    try:
        heard = []
        listener.subscribe("task.>", heard.append)
        await listener.flush()
        denied = await probes.find_denied(node, permissions.needed_by("node"))
        await listener.flush()
        assert ([each[:2] for each in denied], heard) == ([("subscribe", "api.>")], [])
    finally:
        await asyncio.gather(node.close(), listener.close())


def test_a_lease_needs_a_live_holder_that_is_not_failing():
    holders = {"timer.timers": "dead", "timer.events": "m", "timer.gates": "m"}
    members = {"m": MemberRecord("m", "timer", "n1", "n1-timer", 1, failing=("gates",))}
    assert readiness._lease_faults([*holders, "timer.triggers"], holders, members, readiness.NO_TIMER) == [
        (readiness.NO_TIMER, "timer.timers"),
        (readiness.FAILING, "timer.gates on n1"),
        (readiness.NO_TIMER, "timer.triggers"),
    ]
