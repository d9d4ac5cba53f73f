"""The channel itself, for either side."""

import asyncio
import contextlib
import os
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from typing import Any, Self

from dagnats.channel import layout
from dagnats.channel.events import AgentEvent, ThreadReader
from dagnats.channel.messages import Handler, encode_message, open_message, run_handler, store_message
from dagnats.channel.outbox import Outbox
from dagnats.errors import Closed
from dagnats.jetstream.options import NatsOptions
from dagnats.jetstream.work_queue import Taken, WorkQueue
from dagnats.runtime.shutdown import unless
from dagnats.store.lazy_connection import Link, choose_options

_FLUSH_SECONDS_MAX = 5.0
_SPARE_MESSAGES = 64  # unacked without a slot: deferred, or waiting for their threads' events to be stored


class AgentChannel:
    """The messages to one agent, and its events. Use it in `async with`, or call `connect` and `close`.

    It connects to `nats_url`, or as `nats` says, or else to NATS_URL or DAGNATS_NATS_URL.
    """

    def __init__(
        self, agent_name: str, nats_url: str | None = None, *, nats: NatsOptions | None = None
    ) -> None:
        self.agent_name, self._subject = agent_name, layout.channel_in_subject(agent_name)
        if nats is None:
            nats_url = nats_url or os.environ.get("NATS_URL")
        self._link = Link(choose_options(nats_url, nats), "agent channel", layout.STREAMS)
        self._outbox: Outbox | None = None
        self._work_queues: set[WorkQueue] = set()
        self._readers: set[ThreadReader] = set()
        self._closing = asyncio.Event()

    async def connect(self) -> None:
        """Connect, and create the two streams if they are absent. Every other method does so if needed."""
        await self._open_outbox()

    async def close(self) -> None:
        """Waits a moment for events and acks to reach NATS. A message in hand goes back to its queue."""
        self._closing.set()
        try:
            for reader in self._readers:
                reader.close()
            for work_queue in list(self._work_queues):
                await work_queue.abort()
            outbox, self._outbox = self._outbox, None
            if outbox:
                await outbox.close(_FLUSH_SECONDS_MAX)
        finally:
            await self._link.close()

    async def __aenter__(self) -> Self:
        await self.connect()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def publish(self, body: Mapping[str, Any]) -> None:
        """Send the agent a message, which needs a `thread_id`. Returns once it is stored."""
        data = encode_message(body)
        await store_message(await self._link.open(), self._subject, data)

    async def emit(
        self, thread_id: str, event_type: str, data: Mapping[str, Any] | None = None, message: str = ""
    ) -> None:
        """Add an event to a thread. Bad input raises. If NATS is away, the event is sent on its return."""
        layout.require_thread(thread_id)
        outbox = self._outbox or await self._open_outbox()
        await outbox.emit(thread_id, event_type, message, data)

    def events(self, thread_id: str, *, follow: bool = True) -> AsyncGenerator[AgentEvent, None]:
        """The events of a thread from its first, and with `follow` each new one until you leave the loop."""
        self._link.require_open()
        return self._events(layout.channel_out_subject(self.agent_name, thread_id), follow)

    async def subscribe(self, handler: Handler, stop_event: asyncio.Event | None = None) -> None:
        """Give `handler` the agent's messages one at a time, until `stop_event` is set or it is closed."""
        outbox = await self._open_outbox()

        async def take(taken: Taken) -> None:
            if opened := open_message(taken, outbox):
                await run_handler(handler, *opened, work_queue)
            if stop_event and stop_event.is_set():
                work_queue.stopping = True  # before the next pull: a message that is put back loses its place

        if stop_event and stop_event.is_set():
            return
        work_queue = await self._new_work_queue(take, 1)
        try:
            await work_queue.start()
            await unless(self._closing, (stop_event or self._closing).wait())
            await work_queue.finish()
        finally:
            await work_queue.abort()
            self._work_queues.discard(work_queue)

    async def _open_outbox(self) -> Outbox:
        publisher = await self._link.open()
        if self._outbox is None:
            if self._closing.is_set():
                raise Closed("this agent channel is closed")
            self._outbox = Outbox(publisher, self.agent_name)
        return self._outbox

    async def _new_work_queue(self, job: Callable[[Taken], Awaitable[None]], slots: int) -> WorkQueue:
        source = layout.source_of(self.agent_name, slots + _SPARE_MESSAGES)
        work_queue = WorkQueue(await self._link.open(), source, job, slots, _SPARE_MESSAGES)
        self._work_queues.add(work_queue)
        return work_queue

    async def _events(self, subject: str, follow: bool) -> AsyncGenerator[AgentEvent, None]:
        reader = ThreadReader((await self._link.open()).connection, subject)
        self._readers.add(reader)
        try:
            async with contextlib.aclosing(reader.read(follow=follow)) as events:
                async for _, event in events:
                    yield event
        finally:
            self._readers.discard(reader)
