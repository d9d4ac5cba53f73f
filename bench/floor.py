"""The floor: a chain's messages through the same server, streams and consumers, with no engine logic."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

import orjson
from msgspec import Raw

from bench.deployment import Deployment, serve
from bench.options import Options
from bench.relay import LISTENER, ROLES, append
from bench.workloads import RESULT_TIMEOUT, Chain, Item
from dagnats.jetstream.message import Message, expect_header
from dagnats.protocol import events, names, subjects, wire
from dagnats.store.store import Store


@contextlib.asynccontextmanager
async def deploy_floor(options: Options) -> AsyncIterator[tuple[Deployment, Chain]]:
    async with serve(options, roles="timer,bridge") as deployment:
        for role in ROLES:
            deployment.lab.python(role, "bench.relay", role, deployment.nats_url)
        for role in ROLES:
            await deployment.lab.logged(role, "ready")
        yield deployment, _Starter(deployment.store).chain


class _Starter:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._endings: dict[str, asyncio.Future[bytes]] = {}
        store.connection.subscribe(subjects.run_ended(LISTENER, "*"), self._hear)

    async def chain(self, item: Item, steps: int) -> object:
        run_id = names.new_id()
        ending = self._endings[run_id] = asyncio.get_running_loop().create_future()
        start = wire.Start(f"chain{steps}", "", Raw(orjson.dumps(item)), LISTENER)
        append(self._store, events.WORKFLOW_STARTED, run_id, wire.encode(start), expect_header(0))
        async with asyncio.timeout(RESULT_TIMEOUT):
            return orjson.loads(memoryview(wire.RUN_ENDED.decode(await ending).output))

    def _hear(self, message: Message) -> None:
        if ending := self._endings.pop(message.subject.rpartition(".")[2], None):
            ending.set_result(message.data)
