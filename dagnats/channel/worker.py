"""The base class of agents, and the routing of messages to their handlers."""

import abc
import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Mapping
from typing import Any

from dagnats.channel import layout
from dagnats.channel.channel import AgentChannel
from dagnats.channel.messages import AgentMessageHandle, on_failure, open_message, run_handler
from dagnats.channel.outbox import Outbox
from dagnats.errors import Conflict, InvalidInput
from dagnats.jetstream.options import NatsOptions
from dagnats.jetstream.work_queue import Taken, WorkQueue
from dagnats.runtime.retry import Backoff, retry_while_unavailable
from dagnats.runtime.shutdown import Stop, unless

# Every unacked message counts against the consumer's limit, which all of an agent's workers share.
MAX_DEFERRED = 32
_REQUEUE_DELAY_SECONDS = 0.25  # before a task that we cannot defer goes to the end of the queue

_Opened = tuple[dict[str, Any], AgentMessageHandle]

log = logging.getLogger("dagnats.channel")


class _Router:
    """From a delivered message to an agent's handler, with one task at a time on each thread."""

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
            await self._run_thread_tasks(thread_id, opened)
        elif self._deferred < MAX_DEFERRED:
            self._deferred += 1
            self._active[thread_id].append(opened)
        else:
            asyncio.get_running_loop().call_later(_REQUEUE_DELAY_SECONDS, taken.put_back)

    async def _run_thread_tasks(self, thread_id: str, first: _Opened) -> None:
        deferred = self._active[thread_id] = []
        try:
            await self._handle(layout.TASK, *first)
            while deferred and not self.work_queue.stopping:
                self._deferred -= 1
                opened = deferred.pop(0)
                # Asked again, since the task that has just ended may have paused the run for an answer.
                if kind := await self._resolve(*opened):
                    await self._handle(kind, *opened)
        finally:
            del self._active[thread_id]
            self._deferred -= len(deferred)
            for _, handle in deferred:
                handle._taken.put_back()

    async def _resolve(self, body: dict[str, Any], handle: AgentMessageHandle) -> str:
        """The message's type, or nothing if the message was naked or given up."""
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


class AgentWorker(abc.ABC):
    """Subclass it, write `handle_task`, and await `run`. Each handler must ack or nak its message.

    At most `max_concurrent` handlers run at once, and on each thread one task at a time.
    """

    def __init__(
        self,
        agent_name: str,
        nats_url: str | None = None,
        max_concurrent: int = 3,
        shutdown_timeout: float = 300,
        *,
        nats: NatsOptions | None = None,
    ) -> None:
        if not isinstance(max_concurrent, int) or max_concurrent < 1:
            raise InvalidInput("max_concurrent must be a whole number of at least 1")
        self.channel = AgentChannel(agent_name, nats_url, nats=nats)
        self.agent_name = agent_name
        self.max_concurrent, self.shutdown_timeout = max_concurrent, shutdown_timeout
        # Two underscores leave all the plain names to subclasses.
        self.__stop = Stop()
        self.__work_queue: WorkQueue | None = None
        self.__running = False

    @abc.abstractmethod
    async def handle_task(self, msg: dict[str, Any], handle: AgentMessageHandle) -> None:
        """Start a new run of the agent."""

    async def handle_answer(self, msg: dict[str, Any], handle: AgentMessageHandle) -> None:
        """Carry on with a user's answer to a question."""
        self.__refuse("handle_answer", handle)

    async def handle_checkpoint_approve(self, msg: dict[str, Any], handle: AgentMessageHandle) -> None:
        """Carry on past a checkpoint."""
        self.__refuse("handle_checkpoint_approve", handle)

    async def handle_checkpoint_feedback(self, msg: dict[str, Any], handle: AgentMessageHandle) -> None:
        """Do a checkpoint's step again, with a user's feedback."""
        self.__refuse("handle_checkpoint_feedback", handle)

    async def resolve_message_type(self, msg: dict[str, Any], msg_type: str) -> str:
        """The type to treat a message as, for senders that call everything a task."""
        return msg_type

    async def emit(
        self, thread_id: str, event_type: str, message: str = "", data: Mapping[str, Any] | None = None
    ) -> None:
        """As `AgentChannel.emit`, which has `data` before `message`."""
        await self.channel.emit(thread_id, event_type, data, message)

    async def heartbeat_loop(self, handle: AgentMessageHandle, interval: float = 30) -> None:
        """Keep a message alive until its ack or nak. While its handler runs, the worker does so anyway."""
        with contextlib.suppress(Conflict):
            while True:
                await asyncio.sleep(interval)
                await handle.in_progress()

    def stop(self) -> None:
        """Make `run` end as it does on SIGTERM."""
        self.__stop.requested.set()

    async def run(self) -> None:
        """Work until SIGTERM, SIGINT or `stop`, waiting for NATS whenever it is away. It runs only once.

        Handlers then get `shutdown_timeout` seconds. After that, or on a second signal, they are cancelled
        and their messages go back to the queue.
        """
        self.channel._link.require_open()
        if self.__running:
            raise Conflict("this agent is already running")
        self.__running = True
        with self.__stop.on_signals():
            try:
                await unless(self.__stop.requested, self.__work())
                if self.__work_queue:
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(self.shutdown_timeout):
                            await unless(self.__stop.hurried, self.__work_queue.finish())
            finally:
                await self.channel.close()

    async def __work(self) -> None:
        what, backoff = f"cannot start agent {self.agent_name}", Backoff(log)
        router = _Router(self, await retry_while_unavailable(self.channel._open_outbox, what, backoff))
        self.__work_queue = router.work_queue = await self.channel._new_work_queue(
            router.take, self.max_concurrent
        )
        await retry_while_unavailable(router.work_queue.start, what, backoff)
        log.info("agent %s takes messages", self.agent_name)
        await self.channel._closing.wait()

    def __refuse(self, method: str, handle: AgentMessageHandle) -> None:
        cause = f"{type(self).__name__} does not implement {method}"
        log.warning(cause)
        handle._retry(cause)
