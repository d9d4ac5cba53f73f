"""The orchestrator process: it leases shards of the log, and turns their events into tasks and records."""

import asyncio
import logging
from contextlib import AsyncExitStack

from dagnats.server.orchestrator.shard import Shard
from dagnats.server.orchestrator.shard_consumer import ResyncNeeded
from dagnats.server.process import Process
from dagnats.server.telemetry.readings import Reporter
from dagnats.server.telemetry.tracer import TRACER
from dagnats.store.cluster.leases import hold_share
from dagnats.store.cluster.members import Member
from dagnats.store.cluster.status import answer_reports
from dagnats.store.definitions import Definitions
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_CONNECT_TIMEOUT_SECONDS = 30.0
_RESYNC_DELAY_SECONDS = 0.1


async def run(process: Process) -> None:
    async with AsyncExitStack() as stack:
        store = await Store.open(
            process.nats, "dagnats-orchestrator", connect_timeout=_CONNECT_TIMEOUT_SECONDS
        )
        stack.push_async_callback(store.close)
        member = await Member.join(store, role=process.role, node=process.node, slot=process.slot)
        stack.push_async_callback(member.leave)
        # All shards share it, so that what they send in one turn of the loop is one write.
        fenced = await Store.open(process.nats, "dagnats-shards", connect_timeout=_CONNECT_TIMEOUT_SECONDS)
        stack.push_async_callback(fenced.close)
        fenced.connection.may_write = member.is_valid
        await fenced.clock.start()
        definitions = Definitions(fenced)
        owned: dict[str, Shard] = {}
        answer_reports(store, member, lambda: [shard.report() for shard in owned.values()])
        reporter = Reporter(store, process, lambda: [s.report().runs_in_memory for s in owned.values()])
        stack.push_async_callback(reporter.close)
        if process.tracing is not None:
            TRACER.start(store.connection, process.tracing)

        async def own(name: str, release: asyncio.Event) -> None:
            while not release.is_set():
                owned[name] = Shard(fenced, definitions, int(name))
                try:
                    await owned[name].serve(release)
                except ResyncNeeded as cause:
                    log.info("shard %s starts again from the log: %s", name, cause)
                finally:
                    del owned[name]
                if not release.is_set():
                    await asyncio.sleep(_RESYNC_DELAY_SECONDS)

        await hold_share(
            store,
            member,
            [str(number) for number in range(store.layout.shards)],
            own,
            siblings=process.siblings,
            stopping=process.stopping,
            on_settled=process.report_ready,
        )
