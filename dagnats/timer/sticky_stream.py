"""Putting the stream of sticky tasks on disk, and sending again the tasks that its predecessor held."""

import asyncio
import contextlib
import logging

from dagnats.protocol import subjects
from dagnats.protocol.versions import FIRST_FORMAT
from dagnats.store import jetstream, resources
from dagnats.store.repair import resend_sticky_tasks
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_CHECK_INTERVAL = 1.0
_IDLE_CHECK_INTERVAL = 30.0
# A worker deletes its task by sequence, so the new stream uses none that the old one may still give out.
_SEQUENCE_GAP = 1_000_000


async def keep_sticky_stream(store: Store, release: asyncio.Event) -> None:
    while not release.is_set():
        interval = _IDLE_CHECK_INTERVAL if await _mend(store) else _CHECK_INTERVAL
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(interval):
                await release.wait()


async def _mend(store: Store) -> bool:
    """Whether all is done."""
    connection, name = store.connection, subjects.STICKY
    info = await jetstream.find(connection, f"STREAM.INFO.{name}")
    if info is None or info["config"]["storage"] == "memory":
        config = resources.empty_sticky_config(store.layout)
        if info is not None:
            if store.format == FIRST_FORMAT:  # a node of the first release could make it in memory again
                return False
            # NATS cannot move a stream to disk. The logs say which tasks it had.
            log.info("moving %s from memory to disk", name)
            config |= {"first_seq": info["state"]["last_seq"] + _SEQUENCE_GAP}
            config |= {"num_replicas": info["config"]["num_replicas"]}
            await jetstream.api(connection, f"STREAM.DELETE.{name}")
        info = await jetstream.api(connection, f"STREAM.CREATE.{name}", config)
    if resources.LACKS_TASKS_KEY in info["config"].get("metadata", {}):
        if count := await resend_sticky_tasks(store):
            log.info("sent the sticky tasks of %d runs again", count)
        config = (await jetstream.api(connection, f"STREAM.INFO.{name}"))["config"]
        config["metadata"].pop(resources.LACKS_TASKS_KEY, None)
        await jetstream.api(connection, f"STREAM.UPDATE.{name}", config)
    return True
