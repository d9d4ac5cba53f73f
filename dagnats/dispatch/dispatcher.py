"""The side that hands out tasks."""

import asyncio
from typing import Self

from dagnats.dispatch import layout
from dagnats.dispatch.envelopes import Message, Result
from dagnats.dispatch.errors import Timeout
from dagnats.dispatch.futures import Future, Futures, no_result
from dagnats.errors import Closed
from dagnats.jetstream.options import NatsOptions
from dagnats.store.lazy_connection import Link, choose_options


class Dispatcher:
    """Sends tasks and gets their results. Use it in `async with`, or call `close` or `shutdown`.

    It connects on first use to `nats_url`, or as `nats` says, or else to DAGNATS_NATS_URL.
    """

    def __init__(self, nats_url: str | None = None, *, nats: NatsOptions | None = None) -> None:
        self._link = Link(choose_options(nats_url, nats), "dispatcher", layout.STREAMS)
        self._futures = Futures(self._link.open, layout.ALL_RESULTS)
        self._accepting = True

    async def __aenter__(self) -> Self:
        self._require_open()
        await self._futures.listen()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def run(self, capability: str, message: Message, *, timeout: float | None = None) -> Result:
        """Send a task and wait for its result. After Timeout, `future` can still get it."""
        self._require_open()
        if timeout is not None:
            try:
                async with asyncio.timeout(timeout):
                    return await self.run(capability, message)
            except TimeoutError:
                raise no_result(message.id, timeout) from None
        future = await self._futures.start(capability, message)
        try:
            return await future.wait()
        finally:
            self._futures.release(future)

    async def start(self, capability: str, message: Message, *, timeout: float | None = None) -> Future:
        """Send a task, and return once it is stored. An id that was sent before is not queued again."""
        self._require_open()
        if timeout is None:
            return await self._futures.start(capability, message)
        try:
            async with asyncio.timeout(timeout):
                return await self._futures.start(capability, message)
        except TimeoutError:
            raise Timeout(f"NATS did not confirm task {message.id} within {timeout:g} s") from None

    def future(self, task_id: str) -> Future:
        """The future of a task that any dispatcher started, at any time."""
        self._require_open()
        return self._futures.of_earlier(layout.require_task_id(task_id))

    async def shutdown(self, timeout: float | None = None) -> None:
        """Take no more tasks, wait for all futures, then close. It closes also when it raises Timeout."""
        self._accepting = False
        try:
            async with asyncio.timeout(timeout):
                await self._futures.all_ended()
        except TimeoutError:
            raise Timeout(f"closed with no result for {len(self._futures.open)} of the tasks") from None
        finally:
            await self.close()

    async def close(self) -> None:
        """Futures without a result raise Closed. Their tasks stay queued or running."""
        self._accepting = False
        self._futures.close()
        await self._link.close()

    def _require_open(self) -> None:
        if not self._accepting:
            raise Closed("this dispatcher is closed")
