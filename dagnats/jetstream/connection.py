"""One NATS connection: logging in, noticing that the server is gone, and connecting again."""

import asyncio
import contextlib
import itertools
import logging
import math
import time
from collections import deque
from typing import Any, Self

from dagnats.errors import Unavailable
from dagnats.jetstream import _nats, failover, server_errors
from dagnats.jetstream.client_protocol import PROBLEM_SECONDS, ClientProtocol
from dagnats.jetstream.client_protocol import REQUEST_TIMEOUT as REQUEST_TIMEOUT
from dagnats.jetstream.client_protocol import NoResponders as NoResponders
from dagnats.jetstream.client_protocol import Subscription as Subscription
from dagnats.jetstream.framer import Callback as Callback
from dagnats.jetstream.framer import Framer, ProtocolError
from dagnats.jetstream.options import NatsOptions as NatsOptions
from dagnats.jetstream.options import connect_arguments
from dagnats.jetstream.server_errors import Refused as Refused
from dagnats.jetstream.server_errors import Reported
from dagnats.jetstream.server_pool import Server, pool_of
from dagnats.runtime.retry import RETRY_SECONDS
from dagnats.runtime.ticks import until_tick

log = logging.getLogger(__name__)

# Silence is counted in ticks, so that a pause of this process does not count against the server.
_TICK = 1.0
_TICKS_TO_PING = 4
_TICKS_TO_GIVE_UP = 12
_TICKS_TO_SUBSCRIBE_AGAIN = 5
_MANY_LOSSES = 3


class Connection(ClientProtocol):
    def __init__(self, options: NatsOptions) -> None:
        super().__init__(options)
        self.server_version = ""
        self._connect_arguments = connect_arguments(options)
        self._pool = pool_of(options)
        self._name = ""
        self._server, self._server_id = self._pool.given[0], ""
        self._is_lame_duck = False
        self._tasks: list[asyncio.Task[None]] = []  # those of the present socket
        self._reconnecting: asyncio.Task[None] | None = None
        self._lost: asyncio.Future[str] = self._loop.create_future()
        self._losses: deque[tuple[float, str]] = deque(maxlen=_MANY_LOSSES)  # when, and of which server
        self._silent_ticks = 0

    @classmethod
    async def open(cls, options: NatsOptions, name: str, *, connect_timeout: float = 2.0) -> Self:
        """Connect, trying for `connect_timeout` seconds. Once connected, it reconnects for ever."""
        connection = cls(options)
        connection._name = name
        try:
            await connection._connect(connect_timeout)
        except BaseException:
            await connection.close()
            raise
        connection._is_open = True
        connection._reconnecting = asyncio.create_task(connection._stay_connected(), name="reconnect to NATS")
        return connection

    async def close(self) -> None:
        self._write()
        if self._reconnecting:
            self._reconnecting.cancel()
        await self._close_socket(flush_seconds=2)

    def on_info(self, info: dict[str, Any]) -> None:
        """An account's own `max_payload` comes only after the login, in a second INFO."""
        if isinstance(max_payload := info.get("max_payload"), int) and max_payload > 0:
            self.max_payload = max_payload
        self._is_lame_duck |= info.get("ldm") is True
        if self._socket is not None and isinstance(addresses := info.get("connect_urls"), list):
            self._pool.discover(addresses, self._server)

    async def _stay_connected(self) -> None:
        while True:
            since = self._loop.time()
            self._tasks.append(asyncio.create_task(self._fail_over(), name="fail over"))
            await asyncio.wait((self._lost,))
            log.warning("lost the connection to NATS at %s: %s", self._server.address, self._cause)
            self._count_loss()
            self._pool.avoid(self._server)
            await self._close_socket(flush_seconds=0)
            await asyncio.sleep(since + RETRY_SECONDS - self._loop.time())
            await self._connect(math.inf)
            log.info("connected to NATS again, at %s", self._server.address)

    def _count_loss(self) -> None:
        now = self._loop.time()
        self._losses.append((now, self._server_id))
        if self._cause == server_errors.CLOSED:
            cause = server_errors.CLOSED_AGAIN_AND_AGAIN
        else:
            cause = f"the connection to NATS ends again and again: {self._cause}"
        if (
            sum(now - at < PROBLEM_SECONDS and of == self._server_id for at, of in self._losses)
            == _MANY_LOSSES
        ):
            self._note_problem(cause)

    async def _connect(self, connect_timeout: float) -> None:
        is_first = not self._is_open
        deadline, told = time.monotonic() + connect_timeout, ""
        while True:
            failures: list[Unavailable] = []
            for server in self._pool.in_order(given_first=is_first):
                try:
                    await self._log_in(server)
                    await self._on_connected()
                    if is_first:
                        await self.confirm_subscriptions()
                    return
                except Unavailable as error:
                    failures.append(error)
                    self._pool.avoid(server)
                    await self._close_socket(flush_seconds=0)
            # What a server said tells more than that another is away.
            failure = max(failures, key=lambda each: (isinstance(each, Refused), isinstance(each, Reported)))
            self._cause, is_refusal = str(failure), isinstance(failure, Refused)
            if time.monotonic() >= deadline or (is_refusal and is_first):
                kind = Refused if is_refusal else Unavailable
                raise kind(f"cannot connect to NATS at {self.options.public_url}: {self._cause}")
            if isinstance(failure, Reported) and self._cause != told:
                log.warning("%s", self.problem)
                told = self._cause
            await asyncio.sleep(RETRY_SECONDS)

    async def _log_in(self, server: Server) -> None:
        arguments = self._connect_arguments | {"tls_hostname": server.tls_name}
        try:
            socket = await _nats.Socket.open(server.url, self._name, arguments)
        except Exception as error:  # of nats-py, ssl, aiohttp and nkeys, with no common base
            raise server_errors.failed_login(error, self.options) from None
        self._socket, self._server, self._lost = socket, server, self._loop.create_future()
        self._is_lame_duck, self._silent_ticks = False, 0
        self._server_id, self.server_version = (
            socket.info.get("server_id", ""),
            socket.info.get("version", ""),
        )
        self.on_info(socket.info)
        self._tasks = [
            asyncio.create_task(self._read(socket), name="read from NATS"),
            asyncio.create_task(self._keep_alive(), name="ping NATS"),
        ]
        self._unconfirmed.clear()
        await self._round_trip(_nats.CONNECT_TIMEOUT)  # the second INFO comes before this PONG
        if self._lost.done():
            raise Unavailable(self._lost.result())

    async def _read(self, socket: _nats.Socket) -> None:
        framer = Framer(self._callbacks, self)
        try:
            while data := await socket.read():
                self._silent_ticks = 0
                framer.feed(data)
            self._drop(server_errors.CLOSED)
        except ProtocolError as error:
            self._drop(str(error))
        except OSError:
            self._drop(server_errors.CLOSED)
        except Exception as error:
            log.exception("cannot read from NATS")
            self._drop(repr(error))

    async def _keep_alive(self) -> None:
        for tick in itertools.count(1):
            await asyncio.sleep(until_tick(_TICK))
            self._silent_ticks += 1
            if self._silent_ticks >= _TICKS_TO_GIVE_UP:
                self._drop(f"nothing arrived for {_TICKS_TO_GIVE_UP * _TICK:g} s")
            if self.connected and (self._unconfirmed or self._silent_ticks == _TICKS_TO_PING):
                self._ping()
            if self.connected and tick % _TICKS_TO_SUBSCRIBE_AGAIN == 0:
                self._subscribe_again()

    async def _fail_over(self) -> None:
        cause = await failover.reason_to_leave(
            self, self._server, self._pool, self._open_beside, lambda: self._is_lame_duck
        )
        with contextlib.suppress(Unavailable):
            await self._round_trip(_TICK)
        self._drop(cause)

    async def _open_beside(self, server: Server) -> "Connection":
        """To just that server, and not kept up."""
        other = Connection(self.options)
        other._name = f"{self._name}-probe"
        try:
            await other._log_in(server)
            await other._on_connected()
        except BaseException:
            await other.close()
            raise
        return other

    def _drop(self, cause: str) -> None:
        if not self._lost.done():
            self._cause = cause
            self._lost.set_result(cause)
            self._on_disconnected()

    async def _close_socket(self, flush_seconds: float) -> None:
        for task in self._tasks:
            task.cancel()
        self._on_disconnected()
        socket, self._socket = self._socket, None
        if socket is not None:
            await socket.close(flush_seconds)
