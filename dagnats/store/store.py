"""An open connection to a store that is set up, with what nearly every user of one needs."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Self, TypeVar, cast

from dagnats.errors import Conflict, DagNatsError
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.jetstream.group_commit import GroupCommit
from dagnats.jetstream.kv import Bucket
from dagnats.jetstream.message import id_header
from dagnats.jetstream.publisher import Publisher
from dagnats.protocol import events, subjects, wire
from dagnats.protocol.versions import FIRST_RULES, LATEST_FORMAT, LATEST_RULES, RULES_BY_FORMAT
from dagnats.store.buckets import open_bucket
from dagnats.store.clock import ServerClock
from dagnats.store.layout import FORMAT_CHANGED, IncompatibleStore, Layout, read_layout

_FORMAT_CHECK_SECONDS = 30.0  # in case the announcement is lost
_BUSY_STREAMS = ("history.", "task.", "$KV.workflow_runs.")  # by subject prefix
_Part = TypeVar("_Part")


class Store:
    def __init__(self, connection: Connection, layout: Layout) -> None:
        self.connection = connection
        self.layout = layout
        self.group_commit = GroupCommit(connection, _BUSY_STREAMS) if layout.group_commit else None
        self.publisher = Publisher(connection, self.group_commit)
        self.clock = ServerClock(connection)  # `await clock.start()` before use
        self._shared: dict[object, object] = {}
        self._following = (
            asyncio.create_task(self._follow_format(), name="follow the format")
            if self.format < LATEST_FORMAT
            else None
        )

    @classmethod
    async def open(cls, options: NatsOptions, name: str, *, connect_timeout: float = 2.0) -> Self:
        connection = await Connection.open(options, name, connect_timeout=connect_timeout)
        try:
            return cls(connection, await read_layout(connection))
        except BaseException:
            await connection.close()
            raise

    async def close(self) -> None:
        if self._following:
            self._following.cancel()
        self.clock.stop()
        self.publisher.close()
        await self.connection.close()

    def bucket(self, name: str) -> Bucket:
        return open_bucket(self.publisher, name)

    def shared(self, kind: "Callable[[Store], _Part]") -> _Part:
        """The one instance that all users of this store share, for the sake of its caches."""
        if kind not in self._shared:
            self._shared[kind] = kind(self)
        return cast(_Part, self._shared[kind])

    @property
    def format(self) -> int:
        """Every node knows this format. It only rises, and may be a moment behind."""
        return self.layout.format

    async def refresh_format(self) -> int:
        """The format as it is recorded now."""
        recorded = (await read_layout(self.connection)).format
        self.layout = replace(self.layout, format=max(recorded, self.format))
        return recorded

    async def require_format(self, needed: int, feature: str) -> None:
        """Refuse what older nodes would misread. `feature` begins the message, as in "a run with labels"."""
        if self.format < needed and await self.refresh_format() < needed:
            raise Conflict(
                f"{feature} cannot be used until every node is upgraded: it needs store format {needed}, "
                f"and the store has {self.format} (see `dagnats status`)"
            )

    async def require_known_rules(self, rules: int) -> None:
        """Refuse a run of a newer release. In any other store, unknown rules fail just that run."""
        if rules > LATEST_RULES and await self.refresh_format() > LATEST_FORMAT:
            raise IncompatibleStore(
                f"the run follows version {rules} of the rules, newer than this release's {LATEST_RULES}: "
                "upgrade DagNats"
            )

    async def _follow_format(self) -> None:
        changed = asyncio.Event()
        subscription = self.connection.subscribe(FORMAT_CHANGED, lambda _: changed.set())
        stop_listening = self.connection.on_reconnect(changed.set)
        try:
            while True:
                changed.clear()
                with contextlib.suppress(DagNatsError):
                    await self.refresh_format()
                if self.format >= LATEST_FORMAT:
                    return
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_FORMAT_CHECK_SECONDS):
                        await changed.wait()
        finally:
            stop_listening()
            subscription.cancel()

    @property
    def rules(self) -> int:
        """The version of the rules for a run that starts now."""
        return RULES_BY_FORMAT.get(self.layout.format, LATEST_RULES)

    @property
    def max_stored_bytes(self) -> int:
        """Of a value in the object store; 0 while an older node would misread a reference."""
        return self.layout.max_value_bytes if self.rules > FIRST_RULES else 0

    def stamp(self, start: wire.Start) -> wire.Start:
        """Record in a start all that the run's fold depends on besides its definition."""
        if self.rules > FIRST_RULES:
            start.rules, start.max_value_bytes = self.rules, self.connection.max_payload
            start.max_stored_bytes = self.layout.max_value_bytes
        return start

    async def append(self, event: wire.Event, message_id: str) -> int:
        """Store an event in its run's log, and return its sequence."""
        subject = subjects.history(event.run_id)
        return await self.publisher.store(
            subject, wire.encode(events.as_stored(event)), id_header(message_id)
        )
