import asyncio
import re

import pytest

from dagnats import Client, Worker, WorkflowContext
from dagnats.errors import Unavailable
from dagnats.store import permissions
from tests.manual.pages import ROOT
from tests.server.supervisor.test_least_permissions import MANUAL
from tests.support import NatsServer

(ROW,) = [
    line for line in (ROOT / "docs/nats.md").read_text().splitlines() if "| A worker with workflow" in line
]
PUBLISH, SUBSCRIBE = (re.findall(r"`(\S+)`", part) for part in ROW.split("Subscribe"))


def test_the_manual_lists_what_functions_add():
    plain, more = ({each[:2] for each in permissions.needed_by(kind)} for kind in ("worker", "functions"))
    assert more - plain == {("publish", each) for each in PUBLISH} | {
        ("subscribe", each) for each in SUBSCRIBE
    }


@pytest.mark.slow
async def test_functions_work_with_just_those_and_are_refused_without(tmp_path, make_server):
    block = "DAGNATS_FUNCTIONS" + MANUAL.split("DAGNATS_WORKER")[1].split("}")[0] + "}"
    for verb, added in (("publish: [", PUBLISH), ("subscribe: [", SUBSCRIBE)):
        block = block.replace(verb, verb + "".join(f'"{each}", ' for each in added))
    kinds = ("node", "worker", "functions", "client")
    users = ", ".join(f"{{user: {k}, password: pw, permissions: $DAGNATS_{k.upper()}}}" for k in kinds)
    (tmp_path / "nats.conf").write_text(f"{MANUAL}\n{block}\nauthorization {{users: [{users}]}}\n")
    nats = NatsServer(tmp_path / "nats", "-c", tmp_path / "nats.conf").start()
    urls = {kind: nats.url.replace("//", f"//{kind}:pw@") for kind in kinds}

    def worker_of(kind):
        worker = Worker(urls[kind])

        @worker.workflow
        async def chat(count: int, ctx: WorkflowContext):
            await ctx.sleep("400ms")
            if not count:
                ctx.restart(await ctx.run(len, "one"))
            return await ctx.receive("say")

        chat.on_cron("0 0 1 1 *")
        return worker

    try:
        node = await asyncio.to_thread(make_server(nats_url=urls["node"], orchestrators=1, shards=2).start)
        async with worker_of("functions"), Client(urls["client"]) as client:
            run = await client.start("chat", 0)
            await run.send("say", "hello")
            assert await run.result(timeout=20) == "hello"
        done = await asyncio.to_thread(
            node.cli, "doctor", "--for", "functions", "--nats-url", urls["functions"]
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert [line for line in nats.log.splitlines() if "Violation" in line] == []
        with pytest.raises(Unavailable, match=r"\$KV\.workflow_defs\.>.*doctor --for functions"):
            await worker_of("worker").__aenter__()
    finally:
        nats.kill()
