"""The base class of agents."""

import abc
import asyncio
import contextlib
import logging
from collections.abc import Mapping
from typing import Any

from dagnats.channel.channel import AgentChannel
from dagnats.channel.handle import AgentMessageHandle
from dagnats.channel.routing import Router
from dagnats.errors import Conflict, InvalidInput
from dagnats.jetstream.options import NatsOptions
from dagnats.jetstream.work_queue import WorkQueue
from dagnats.runtime.shutdown import Stop, unless
from dagnats.worker.patience import retry_while_unavailable

log = logging.getLogger("dagnats.channel")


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
        self.__intake: WorkQueue | None = None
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
        """Keep a message alive until it is settled. While its handler runs, the worker does so anyway."""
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
                if self.__intake:
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(self.shutdown_timeout):
                            await unless(self.__stop.hurried, self.__intake.finish())
            finally:
                await self.channel.close()

    async def __work(self) -> None:
        router = Router(self, await retry_while_unavailable(self.channel._open_outbox))
        self.__intake = router.work_queue = await self.channel._new_intake(router.take, self.max_concurrent)
        await retry_while_unavailable(router.work_queue.start)
        log.info("agent %s takes messages", self.agent_name)
        await self.channel._closing.wait()

    def __refuse(self, method: str, handle: AgentMessageHandle) -> None:
        cause = f"{type(self).__name__} does not implement {method}"
        log.warning(cause)
        handle._retry(cause)
