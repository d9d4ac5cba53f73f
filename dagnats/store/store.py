"""An open connection to a store that is set up, with what nearly every user of one needs."""

from typing import Self

from dagnats.protocol import subjects, wire
from dagnats.protocol.versions import FIRST_RULES, LATEST_RULES
from dagnats.store import resources
from dagnats.store.clock import ServerClock
from dagnats.store.connection import Connection, NatsOptions
from dagnats.store.group_commit import GroupCommit
from dagnats.store.kv import Bucket
from dagnats.store.message import id_header
from dagnats.store.publisher import Publisher


class Store:
    def __init__(self, connection: Connection, layout: resources.Layout) -> None:
        self.connection = connection
        self.layout = layout
        self.group_commit = GroupCommit(connection) if layout.group_commit else None
        self.publisher = Publisher(connection, self.group_commit)
        self.clock = ServerClock(connection)  # `await clock.start()` before use

    @classmethod
    async def open(cls, options: NatsOptions, name: str, *, patience: float = 2.0) -> Self:
        connection = await Connection.open(options, name, patience=patience)
        try:
            return cls(connection, await resources.read_layout(connection))
        except BaseException:
            await connection.close()
            raise

    async def close(self) -> None:
        self.clock.stop()
        self.publisher.close()
        await self.connection.close()

    def bucket(self, name: str) -> Bucket:
        return Bucket(self.publisher, name)

    @property
    def rules(self) -> int:
        """The version of the rules for a run that starts now."""
        return LATEST_RULES

    def stamp(self, start: wire.Start) -> wire.Start:
        """Record in a start all that the run's fold depends on besides its definition."""
        if self.rules > FIRST_RULES:
            start.rules, start.max_value_bytes = self.rules, self.connection.max_payload
        return start

    async def append(self, event: wire.Event, message_id: str) -> int:
        """Store an event in its run's log, and return its sequence."""
        subject = subjects.history(event.run_id)
        return await self.publisher.store(subject, wire.encode(event), id_header(message_id))
