"""Who and what is in a deployment: its workers, streams and queues."""

import contextlib
from collections import Counter
from typing import Any

import msgspec
from msgspec import Struct

from dagnats.jetstream import api
from dagnats.protocol import batches, subjects, wire
from dagnats.store import optional_buckets
from dagnats.store.store import Store

_REGISTRATION = msgspec.json.Decoder(wire.WorkerRegistration)


class StreamSize(Struct, frozen=True):
    name: str
    messages: int
    bytes: int


class Queue(Struct, frozen=True):
    """The tasks of one type and group. `served` is false if no worker has ever asked for them."""

    name: str
    waiting: int
    running: int
    served: bool = True


class Deployment:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def workers(self) -> list[wire.WorkerRegistration]:
        """Those that have reported within the last minute."""
        found = {}
        if await optional_buckets.is_missing(bucket := self._store.bucket("workers")):
            return []
        async for entry in bucket.scan():
            with contextlib.suppress(ValueError):  # any program may write to the directory
                found[entry.key] = wire.decode(_REGISTRATION, entry.value)
        return [found[key] for key in sorted(found)]

    async def streams(self) -> list[StreamSize]:
        return [
            StreamSize(info["config"]["name"], info["state"]["messages"], info["state"]["bytes"])
            for info in await self._list("STREAM.LIST", "streams")
        ]

    async def queues(self) -> list[Queue]:
        served = [
            Queue(
                info["config"].get("filter_subject", "").removeprefix("task.").removesuffix(".>"),
                info["num_pending"],
                info["num_ack_pending"],
            )
            for info in await self._list(f"CONSUMER.LIST.{subjects.TASKS}", "consumers")
        ]
        queues: dict[str, Queue] = {}
        for queue in sorted([*served, *await self._unserved(served)], key=lambda each: not each.served):
            subject = subjects.task(queue.name, "")
            name = batches.queue_of(subject) if batches.is_subject(subject) else queue.name
            other = queues.get(name) or Queue(name, 0, 0, queue.served)  # a batch counts as one task
            queues[name] = Queue(
                name, other.waiting + queue.waiting, other.running + queue.running, other.served
            )
        return [queues[name] for name in sorted(queues)]

    async def _unserved(self, served: list[Queue]) -> list[Queue]:
        """Counted by subject, of which the server gives at most 100,000, so only if there are any."""
        connection, request = self._store.connection, f"STREAM.INFO.{subjects.TASKS}"
        stored = (await api.request(connection, request))["state"]["messages"]
        if stored <= sum(queue.waiting + queue.running for queue in served):
            return []
        state = (await api.request(connection, request, {"subjects_filter": "task.>"}))["state"]
        counts: Counter[str] = Counter()
        for subject, count in state.get("subjects", {}).items():
            counts[subject.removeprefix("task.").rpartition(".")[0]] += count
        covered = tuple(f"{queue.name}." for queue in served)
        return [Queue(name, n, 0, False) for name, n in counts.items() if not f"{name}.".startswith(covered)]

    async def _list(self, subject: str, field: str) -> list[dict[str, Any]]:
        found: list[dict[str, Any]] = []
        while True:
            page = await api.request(self._store.connection, subject, {"offset": len(found)})
            found += page[field] or []
            if not page[field] or len(found) >= page["total"]:
                return found
