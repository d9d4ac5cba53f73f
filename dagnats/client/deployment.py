"""Who and what is in a deployment: its workers, streams and queues."""

import contextlib
from typing import Any

import msgspec
from msgspec import Struct

from dagnats.protocol import subjects, wire
from dagnats.store import jetstream
from dagnats.store.store import Store

_REGISTRATION = msgspec.json.Decoder(wire.WorkerRegistration)


class StreamSize(Struct, frozen=True):
    name: str
    messages: int
    bytes: int


class Queue(Struct, frozen=True):
    """The tasks of one type and group that a worker has asked for at some time."""

    name: str
    waiting: int
    running: int


class Deployment:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def workers(self) -> list[wire.WorkerRegistration]:
        """Those that have reported within the last minute."""
        found = {}
        async for entry in self._store.bucket("workers").scan():
            with contextlib.suppress(ValueError):  # any program may write to the directory
                found[entry.key] = wire.decode(_REGISTRATION, entry.value)
        return [found[key] for key in sorted(found)]

    async def streams(self) -> list[StreamSize]:
        return [
            StreamSize(info["config"]["name"], info["state"]["messages"], info["state"]["bytes"])
            for info in await self._list("STREAM.LIST", "streams")
        ]

    async def queues(self) -> list[Queue]:
        return [
            Queue(
                info["config"].get("filter_subject", "").removeprefix("task.").removesuffix(".>"),
                info["num_pending"],
                info["num_ack_pending"],
            )
            for info in await self._list(f"CONSUMER.LIST.{subjects.TASKS}", "consumers")
        ]

    async def _list(self, subject: str, field: str) -> list[dict[str, Any]]:
        found: list[dict[str, Any]] = []
        while True:
            page = await jetstream.api(self._store.connection, subject, {"offset": len(found)})
            found += page[field] or []
            if not page[field] or len(found) >= page["total"]:
                return found
