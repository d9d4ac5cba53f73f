"""The manual's permissions, `dagnats doctor`, and what a node says when work cannot move."""

import asyncio
import json
import re
import signal
import urllib.request
from datetime import UTC, datetime, timedelta

import pytest

from dagnats import Client, TaskContext, Worker
from dagnats.errors import Unavailable
from dagnats.server import timer
from dagnats.store import permissions
from dagnats.store.cluster import readiness
from tests.manual.pages import ROOT, blocks
from tests.support import NatsServer
from tests.support.project import APPROVAL, LONG_SLEEP, wait_for
from tests.support.servers import free_port
from tests.support.waiting import until, until_sync

KINDS = ("node", "worker", "client")
(MANUAL,) = [text for language, text in blocks(ROOT / "docs/nats.md") if language == "conf"]


@pytest.fixture
def restricted(tmp_path):
    """Starts a NATS with the manual's users, less the lines given."""
    server = NatsServer(tmp_path / "nats", "-c", tmp_path / "nats.conf", "-m", str(monitor := free_port()))

    def configure(without="", settings=""):
        users = ", ".join(f"{{user: {k}, password: pw, permissions: $DAGNATS_{k.upper()}}}" for k in KINDS)
        allowed = MANUAL.replace(f'"{without}"', '"unused"').replace(
            '"approval.>"', '"approval.>", "reviews"'
        )
        (tmp_path / "nats.conf").write_text(f"{allowed}\nauthorization {{users: [{users}]}}\n{settings}")
        if server.alive:
            server.process.send_signal(signal.SIGHUP)
        else:
            server.start()
        return server

    server.of = lambda kind: server.url.replace("//", f"//{kind}:pw@")
    server.monitor = f"http://127.0.0.1:{monitor}"
    yield configure
    server.kill()


def get(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
            return response.read().decode()
    except urllib.error.HTTPError as error:
        return error.read().decode()


@pytest.mark.parametrize("kind", KINDS)
def test_the_manual_lists_what_doctor_tries(kind):
    publish, subscribe = MANUAL.split(f"DAGNATS_{kind.upper()}")[1].split("}")[0].split("subscribe:")
    listed = {("publish", each) for each in re.findall(r'"(.*?)"', publish)}
    listed |= {("subscribe", each) for each in re.findall(r'"(.*?)"', subscribe)}
    assert listed == {each[:2] for each in permissions.needed_by(kind)} | {("subscribe", "_INBOX.>")}


async def test_a_deployment_works_with_just_those(restricted, make_server):
    nats = restricted()
    node = make_server(nats_url=nats.of("node"), orchestrators=1, shards=2)
    await asyncio.to_thread(node.start)
    worker = Worker(nats.of("worker"), shutdown_timeout=0)

    @worker.task("work")
    async def work(_, ctx: TaskContext):
        if await ctx.load_checkpoint() is None:
            await ctx.checkpoint(1)
            raise RuntimeError("once")
        await ctx.stream("going")
        return await ctx.wait_signal("go")

    retry = {"max_attempts": 3, "strategy": "fixed", "initial_delay": "10ms", "max_delay": "10ms"}
    task = {"task": "work", "retry": retry, "max_task_concurrency": 1}
    steps = [
        {"id": "a", **task, "rate_limit": {"limit": 100, "period": "1s"}},
        {"id": "b", "depends_on": ["a"], **task},
        {"id": "ask", "depends_on": ["b"], **APPROVAL},
        {"id": "wait", **wait_for("paid")},
    ]
    async with worker, Client(nats.of("client")) as client, asyncio.timeout(40):
        await client.register(
            {"name": "all", "sticky": "soft", "concurrency": {"max_runs": 1}, "steps": steps}
        )
        run = await client.start("all", {"id": 1}, idempotency_key="once")
        await run.signal("go", 7)
        while not await client.list_approvals():
            await asyncio.sleep(0.05)
        await run.approve("ask")
        await client.send_event("paid", {"id": 1})
        await run.result()
        assert [event async for event in run.events(follow=True)]

        await client.register({"name": "nap", "steps": [{"id": "nap", **LONG_SLEEP}]})
        cron = {"id": "yearly", "workflow_id": "nap", "enabled": True, "cron": {"expression": "0 0 1 1 *"}}
        trigger = await client.create_trigger(cron)
        await (await client.fire_trigger(trigger)).cancel()
        await client.delete_trigger(trigger)
        await client.cancel_scheduled(await client.schedule("nap", at=datetime.now(UTC) + timedelta(days=1)))
        await client.list_runs(), await client.list_dead_letters(), await client.list_workers()
        await client.shard_status()
    for kind in KINDS:
        done = await asyncio.to_thread(node.cli, "doctor", "--for", kind, "--nats-url", nats.of(kind))
        assert done.returncode == 0, done.stdout + done.stderr
    assert node.is_ready()
    node.stop()
    assert [line for line in nats.log.splitlines() if "Violation" in line] == []


def test_doctor_and_serve_name_a_missing_permission_and_leave_nothing(restricted, make_server):
    nats = restricted("$JS.ACK.>")
    node = make_server(nats_url=nats.of("node"))
    done = node.cli("doctor", "--json")
    (finding,) = [each for each in json.loads(done.stdout)["findings"] if each["fatal"]]
    assert done.returncode == 1
    assert "publish to $JS.ACK.>" in finding["text"]
    assert "publish to $JS.ACK.>" in node.refusal()
    assert json.loads(get(nats.monitor + "/jsz"))["streams"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["max_subscriptions: 20", "max_connections: 6"])
def test_serve_names_a_limit_that_is_too_low(restricted, make_server, setting):
    nats = restricted(settings=setting)
    assert setting.partition(":")[0] in make_server(nats_url=nats.of("node")).refusal()


@pytest.mark.slow
async def test_a_permission_that_is_taken_away_shows_everywhere(restricted, make_server):
    nats = restricted()
    node = make_server(nats_url=nats.of("node"), orchestrators=1, shards=2)
    await asyncio.to_thread(node.start)
    restricted("$JS.API.CONSUMER.MSG.NEXT.*.*")
    await asyncio.to_thread(until_sync, lambda: "shard" in get(node.http + "/ready"), 40, "a cause")
    restricted("$JS.API.DIRECT.GET.*")

    async def is_refused_by_name():
        try:
            async with Client(nats.of("client")) as client:
                await client.list_workers()
        except Unavailable as error:  # while it reloads, the server may refuse the login instead
            return "DIRECT.GET" in str(error)
        return False

    await until(is_refused_by_name, 40)
    restricted()
    await asyncio.to_thread(until_sync, node.is_ready, 40, "readiness")


def test_a_fault_counts_at_once_at_the_start_and_later_only_if_it_lasts():
    verdict, fault = readiness.Verdict(), (readiness.NO_OWNER, "orchestrator.3")
    verdict.note([fault], 0)
    assert verdict.lasting(0) == [fault]
    verdict.note([], 1)
    verdict.note([fault], 2)
    verdict.note([fault], 10)
    assert (verdict.lasting(10), verdict.lasting(3 + readiness.GRACE)) == ([], [fault])


@pytest.mark.slow
async def test_doctor_counts_each_connection_of_the_timer(restricted, make_server):
    nats = restricted()
    await asyncio.to_thread(make_server(nats_url=nats.of("node"), orchestrators=1, shards=2).start)

    def opened():
        names = [each.get("name", "") for each in json.loads(get(nats.monitor + "/connz"))["connections"]]
        return sum(name.startswith(("dagnats-timer", "dagnats-index")) for name in names)

    await asyncio.to_thread(until_sync, lambda: opened() == timer.CONNECTIONS, 20, "the timer's connections")
