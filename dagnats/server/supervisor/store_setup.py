"""Making the streams and buckets, in a process of its own: the supervisor never holds a connection."""

import asyncio
import logging
import os
import signal

import uvloop

from dagnats.errors import DagNatsError, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, NoResponders
from dagnats.jetstream.server_errors import Refused
from dagnats.protocol import subjects
from dagnats.protocol.times import SECOND
from dagnats.server.supervisor import setting_values
from dagnats.server.supervisor.child_process import Child
from dagnats.server.supervisor.settings import Settings
from dagnats.store import resources
from dagnats.store.cluster import upgrades
from dagnats.store.layout import IncompatibleStore, Layout
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_CONNECT_TIMEOUT_SECONDS = 5
_SET_UP_TIMEOUT_SECONDS = 25
# What a cluster answers while it elects a leader or waits for its peers.
_TRANSIENT_ERRORS = (10005, 10008)


class StoreSetup(Child):
    def __init__(self, settings: Settings) -> None:
        super().__init__("set-up")
        self._settings = settings
        self._output, self._input = os.pipe()

    def main(self) -> None:
        try:
            uvloop.run(_set_up_with_retries(self._settings))
        except DagNatsError as error:
            os.write(self._input, str(error).encode(errors="replace")[:2000])

    def failure(self) -> str:
        """Why the process, which has ended, could not do its work. Empty if it could."""
        os.close(self._input)
        with os.fdopen(self._output, errors="replace") as output:
            return output.read()


async def _set_up_with_retries(settings: Settings) -> None:
    cause = "it did not answer"
    try:
        async with asyncio.timeout(_SET_UP_TIMEOUT_SECONDS):
            connection = await Connection.open(
                settings.nats, "dagnats-set-up", connect_timeout=_CONNECT_TIMEOUT_SECONDS
            )
            while True:
                try:
                    await resources.set_up(
                        connection,
                        shards=settings.shards,
                        replicas=settings.replicas,
                        group_commit=settings.fsync == "always",
                        store_budget=settings.store_budget,
                        stream_replay=settings.keeps_chunks,
                        max_value_bytes=settings.max_value_bytes,
                        warn=log.warning,
                    )
                    await _warn_of_single_copies(connection, settings)
                    return await connection.close()
                except Unavailable as error:
                    if not _is_transient(error):
                        raise
                    cause = str(error)
                await asyncio.sleep(0.5)
    except TimeoutError:
        raise Unavailable(f"cannot set up NATS at {settings.nats.public_url}: {cause}") from None


async def _warn_of_single_copies(connection: Connection, settings: Settings) -> None:
    info = await api.request(connection, f"STREAM.INFO.{subjects.HISTORY}")
    if (
        settings.replicas is None
        and info["config"]["num_replicas"] == 1
        and info.get("cluster", {}).get("name")
    ):
        log.warning("NATS is a cluster, but each stream is on one server only: set --replicas 3")


def _is_transient(error: Unavailable) -> bool:
    if isinstance(error, api.ApiError):
        return error.code in _TRANSIENT_ERRORS
    return not isinstance(error, Refused) and not isinstance(error.__context__, NoResponders)


async def keep_set_up(settings: Settings) -> None:
    """Make again what NATS lacks after a restart, and upgrade the store. Stop the node if it is too old."""
    supervisor = os.getppid()
    connection = await Connection.open(settings.nats, "dagnats-set-up", connect_timeout=float("inf"))
    reconnected = asyncio.Event()
    connection.on_reconnect(reconnected.set)
    delay = (
        None
        if settings.upgrade_delay == "off"
        else setting_values.nanoseconds(settings.upgrade_delay) / SECOND
    )
    try:
        async with asyncio.TaskGroup() as group:
            store = Store(connection, await _set_up_again(connection, settings))
            group.create_task(upgrades.keep_upgraded(store, delay), name="store-upgrade")
            while True:
                await reconnected.wait()
                reconnected.clear()
                await _set_up_again(connection, settings)
    except* IncompatibleStore as refusals:
        log.error("%s; stopping this node", refusals.exceptions[0])
        os.kill(supervisor, signal.SIGTERM)


async def _set_up_again(connection: Connection, settings: Settings) -> Layout:
    while True:
        try:
            # Only a store that is gone gets this node's settings: another node may have set later ones.
            is_gone = not await api.find(connection, f"STREAM.INFO.{subjects.HISTORY}")
            budget = settings.store_budget if is_gone else None
            replay = settings.keeps_chunks if is_gone else None
            limit = settings.max_value_bytes if is_gone else None
            return await resources.set_up(
                connection, store_budget=budget, stream_replay=replay, max_value_bytes=limit
            )
        except resources.UnsuitableSettings as error:  # much may still work, so the node stays
            log.error("%s", error)
            await asyncio.sleep(10)
        except Unavailable as error:
            log.warning("cannot check the streams: %s", error)
            await asyncio.sleep(2)
