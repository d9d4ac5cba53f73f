"""From a delivered message to an agent's handler, with one task at a time on each thread."""

import asyncio
from collections.abc import Awaitable
from typing import TYPE_CHECKING, Any

from dagnats.channel import layout
from dagnats.channel.handle import AgentMessageHandle, on_failure, open_message, run_handler
from dagnats.channel.outbox import Outbox
from dagnats.jetstream.work_queue import Taken, WorkQueue

if TYPE_CHECKING:
    from dagnats.channel.worker import AgentWorker

# Every message that is held counts against the consumer's limit, which all of an agent's workers share.
MAX_DEFERRED = 32
_REST = 0.25  # before a task that we have no room to defer goes to the end of the queue

_Opened = tuple[dict[str, Any], AgentMessageHandle]


class Router:
    work_queue: WorkQueue

    def __init__(self, agent: "AgentWorker", outbox: Outbox) -> None:
        self._agent, self._outbox = agent, outbox
        self._active: dict[str, list[_Opened]] = {}  # by thread: the tasks that wait for its running one
        self._deferred = 0

    async def take(self, taken: Taken) -> None:
        opened = open_message(taken, self._outbox)
        if opened is None or not (kind := await self._resolve(*opened)):
            return
        thread_id = opened[1]._thread_id
        if kind != layout.TASK or not thread_id:
            await self._handle(kind, *opened)
        elif thread_id not in self._active:
            await self._work_through(thread_id, opened)
        elif self._deferred < MAX_DEFERRED:
            self._deferred += 1
            self._active[thread_id].append(opened)
        else:
            asyncio.get_running_loop().call_later(_REST, taken.put_back)

    async def _work_through(self, thread_id: str, first: _Opened) -> None:
        line = self._active[thread_id] = []
        try:
            await self._handle(layout.TASK, *first)
            while line and not self.work_queue.stopping:
                self._deferred -= 1
                opened = line.pop(0)
                # Asked again, since the task that has just ended may have paused the run for an answer.
                if kind := await self._resolve(*opened):
                    await self._handle(kind, *opened)
        finally:
            del self._active[thread_id]
            self._deferred -= len(line)
            for _, handle in line:
                handle._taken.put_back()

    async def _resolve(self, body: dict[str, Any], handle: AgentMessageHandle) -> str:
        """The message's type, or nothing if it is settled already."""
        kind: Any = body.get("type")
        if kind not in layout.MESSAGE_TYPES:
            known = ", ".join(layout.MESSAGE_TYPES)
            handle._give_up(f"dropped a message of unknown type {kind!r:.80}: use one of {known}")
            return ""
        try:
            kind = await self._agent.resolve_message_type(body, kind)
            if kind not in layout.MESSAGE_TYPES:
                raise ValueError(f"resolve_message_type gave the unknown type {kind!r:.80}")
        except (Exception, asyncio.CancelledError) as error:
            on_failure(error, handle, self.work_queue)
            return ""
        return str(kind)

    def _handle(self, kind: str, body: dict[str, Any], handle: AgentMessageHandle) -> Awaitable[None]:
        return run_handler(getattr(self._agent, f"handle_{kind}"), body, handle, self.work_queue)
