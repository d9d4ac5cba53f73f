"""A connection that opens on first use, for the APIs that need JetStream but no engine."""

import asyncio
import contextlib
from collections.abc import Sequence

from dagnats.errors import Closed, InvalidInput, Unavailable
from dagnats.jetstream.connection import REQUEST_TIMEOUT, Connection
from dagnats.jetstream.options import NatsOptions
from dagnats.jetstream.publisher import Publisher
from dagnats.store import resources
from dagnats.store.stream_checks import StreamConfig as StreamConfig

_FLUSH_TIMEOUT_SECONDS = 2.0
_SLOWEST_RATE = 1000  # messages a second


def choose_options(nats_url: str | None, nats: NatsOptions | None) -> NatsOptions:
    if nats_url is not None and nats is not None:
        raise InvalidInput("give only one of nats_url and nats")
    return nats or NatsOptions.from_environment(nats_url)


async def create_missing(connection: Connection, streams: Sequence[StreamConfig]) -> None:
    await resources.ensure_own_streams(connection, streams)


def store_timeout(publisher: Publisher) -> float:
    """A caller that sends a great many messages at once must not see the last ones time out in the queue."""
    return REQUEST_TIMEOUT + publisher.backlog / _SLOWEST_RATE


class Link:
    """`owner` is what its user would call it, such as "dispatcher"."""

    def __init__(self, options: NatsOptions, owner: str, streams: Sequence[StreamConfig]) -> None:
        self.closed = False
        self._options, self._owner, self._streams = options, owner, streams
        self._publisher: Publisher | None = None
        self._opening: asyncio.Task[Publisher] | None = None

    def require_open(self) -> None:
        if self.closed:
            raise Closed(f"this {self._owner} is closed")

    async def open(self) -> Publisher:
        """Callers share one try, so that each hears of a failure as soon as the first."""
        self.require_open()
        if self._publisher is not None:
            return self._publisher
        if self._opening is None or self._opening.done():
            self._opening = asyncio.create_task(self._connect())
            self._opening.add_done_callback(lambda task: task.cancelled() or task.exception())
        opening = self._opening
        await asyncio.wait((opening,))
        self.require_open()
        return opening.result()

    async def close(self) -> None:
        """Waits a moment for what was sent to be stored, and for the acks that follow from it."""
        self.closed = True
        if self._opening is not None and self._opening.cancel():
            await asyncio.wait((self._opening,))
        publisher, self._publisher = self._publisher, None
        if publisher is None:
            return
        try:
            with contextlib.suppress(TimeoutError, Unavailable):
                async with asyncio.timeout(_FLUSH_TIMEOUT_SECONDS):
                    await publisher.flush()
                    await publisher.connection.flush()
        finally:
            publisher.close()
            await publisher.connection.close()

    async def _connect(self) -> Publisher:
        connection = await Connection.open(self._options, "dagnats-" + self._owner.replace(" ", "-"))
        try:
            await create_missing(connection, self._streams)
        except BaseException:
            await connection.close()
            raise
        self._publisher = Publisher(connection)
        return self._publisher
