"""A consumer that is made if absent, made again if it vanishes, and pulled from."""

import abc
import asyncio
import contextlib
import logging

from dagnats.errors import Conflict, Unavailable
from dagnats.jetstream import api, consumers
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Message
from dagnats.jetstream.puller import Puller
from dagnats.runtime.retry import RETRY_SECONDS

log = logging.getLogger(__name__)

_CHECK_INTERVAL_SECONDS = 10.0  # a Go worker that starts may change the ack wait
_IDLE_CHECK_INTERVAL_SECONDS = 60.0  # a fleet has tens of thousands of idle queues


class DurableConsumer(abc.ABC):
    _is_stream_optional = False  # if it is missing, the consumer waits for it

    def __init__(self, connection: Connection, stream: str, name: str, config: consumers.Settings) -> None:
        self._connection, self._stream, self._consumer, self._config = connection, stream, name, config
        self._puller: Puller | None = None
        self._checking: asyncio.Task[None] | None = None
        self._needs_check = asyncio.Event()
        self._is_usable = True
        self._is_idle = False
        self._reported = ""

    async def open(self) -> None:
        """Make the consumer if it is absent. Raises Conflict if a limit or another consumer is in the way."""
        await self._ensure_consumer()
        self._checking = asyncio.create_task(self._keep_consumer(), name=f"check {self._consumer}")

    def open_soon(self) -> None:
        """As `open` and `pull`, in the background, trying until it works."""
        if self._checking is None:
            self._is_usable = False
            self._needs_check.set()
            self._checking = asyncio.create_task(self._keep_consumer(), name=f"check {self._consumer}")

    def pull(self) -> None:
        """Start pulling, or ask for more now that there is more room."""
        if self._puller is not None:
            self._puller.refill()
        elif self._checking is not None and self._is_usable:
            self._puller = Puller(
                self._connection,
                self._stream,
                self._consumer,
                self._receive,
                self._capacity,
                on_status=lambda _: self._needs_check.set(),
                on_silence=self._needs_check.set,
            )

    async def rest(self) -> None:
        """Stop pulling until the next `pull`. Messages that are on their way still arrive."""
        puller, self._puller = self._puller, None
        if puller is not None:
            await puller.drain()

    async def close(self) -> None:
        checking, self._checking = self._checking, None
        if checking is not None:
            checking.cancel()
        await self.rest()

    async def delete_consumer(self) -> None:
        with contextlib.suppress(Unavailable):
            await api.request(self._connection, f"CONSUMER.DELETE.{self._stream}.{self._consumer}")

    @abc.abstractmethod
    def _capacity(self) -> int: ...

    @abc.abstractmethod
    def _receive(self, message: Message) -> None: ...

    @abc.abstractmethod
    def _adopt(self, config: consumers.Settings) -> None:
        """Take note of the settings that the consumer has now, or raise Conflict."""

    def _is_busy(self) -> bool:
        return False

    async def _find_or_create(self, config: consumers.Settings) -> consumers.Settings:
        return await consumers.ensure_consumer(self._connection, self._stream, self._consumer, **config)

    async def _ensure_consumer(self) -> None:
        try:
            info = await consumers.within_limits(self._stream, self._config, self._find_or_create)
        except api.ApiError as error:
            if error.code == consumers.LIMIT_REACHED:
                raise Conflict(str(error)) from None
            if not self._is_stream_optional or error.code != api.STREAM_NOT_FOUND:
                raise
            self._is_usable = False  # the feature is off
            await self.rest()
            return
        self._adopt(info["config"])
        self._report(consumers.paused(self._stream, self._consumer, info))
        if not self._is_usable:
            self._is_usable = True
            self.pull()

    async def _keep_consumer(self) -> None:
        stop_listening = self._connection.on_reconnect(self._needs_check.set)
        try:
            while True:
                if not await self._wait_for_check_request(_CHECK_INTERVAL_SECONDS) and not self._is_busy():
                    self._is_idle = self._is_usable
                    if self._is_idle:
                        await self._wait_for_check_request(_IDLE_CHECK_INTERVAL_SECONDS)
                self._is_idle = False
                self._needs_check.clear()
                try:
                    await self._ensure_consumer()
                except Unavailable as error:
                    if api.is_permanent(error):
                        self._report(str(error))
                    self._needs_check.set()
                except Conflict as error:
                    self._report(str(error))
                    self._is_usable = False
                    await self.rest()
                await asyncio.sleep(RETRY_SECONDS)
        finally:
            stop_listening()

    async def _wait_for_check_request(self, timeout: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._needs_check.wait()
        return self._needs_check.is_set()

    def _report(self, line: str) -> None:
        if line and line != self._reported:
            log.error("%s", line)
        self._reported = line
