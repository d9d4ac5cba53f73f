"""The request-reply API on NATS. One bridge answers each request; a failure is `{"error": text}`."""

import asyncio
import functools
from collections.abc import AsyncIterator, Awaitable, Callable

import msgspec
from aiohttp import web

from dagnats.client.services import Services
from dagnats.core.view import view
from dagnats.errors import TooLarge
from dagnats.jetstream.message import Message
from dagnats.protocol import wire
from dagnats.protocol.trace_context import called_with
from dagnats.server.bridge import failures
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import decode_json
from dagnats.server.bridge.limits import Allowance, Overloaded
from dagnats.server.bridge.routes import runs, workflows
from dagnats.server.bridge.routing import RouteGroup
from dagnats.server.bridge.state import BRIDGE, Bridge

_QUEUE = "dagnats-api"
_HELD_BYTES = 64 << 20
_REQUEST_OVERHEAD_BYTES = 16 << 10  # so that at most 4,096 are open
_DRAIN_SECONDS = 2
_START = msgspec.json.Decoder(runs.StartRequest)

_Action = Callable[[Services, Message], Awaitable[object]]


async def _register(services: Services, request: Message) -> object:
    return await workflows.register(services, request.data)


async def _start(services: Services, request: Message) -> object:
    headers = {name.lower(): value for name, value in request.headers.items()}
    with called_with(headers.get("traceparent", ""), headers.get("tracestate", "")):
        return await runs.start(services, decode_json(_START, request.data), headers)


async def _get(services: Services, request: Message) -> object:
    return view(await services.reader.get(request.data.decode(errors="replace").strip()))


_ACTIONS: dict[str, _Action] = {
    "api.workflows.register": _register,
    "api.runs.start": _start,
    "api.runs.get": _get,
}


class _Responder:
    def __init__(self, bridge: Bridge) -> None:
        self._services, self._connection = bridge.services, bridge.store.connection
        self._capacity = Allowance(_HELD_BYTES, "too many open requests")
        self._open: set[asyncio.Task[None]] = set()
        self._subscriptions = [
            self._connection.subscribe(subject, functools.partial(self._accept, action), _QUEUE)
            for subject, action in _ACTIONS.items()
        ]

    async def drain(self) -> None:
        await asyncio.gather(*(subscription.drain() for subscription in self._subscriptions))
        if self._open:
            await asyncio.wait(self._open, timeout=_DRAIN_SECONDS)

    def _accept(self, action: _Action, request: Message) -> None:
        try:
            self._capacity.take(len(request.data) + _REQUEST_OVERHEAD_BYTES)
        except Overloaded as error:
            self._reply(request, {"error": str(error)})
            return
        task = asyncio.create_task(self._answer(action, request))
        self._open.add(task)
        task.add_done_callback(self._open.discard)

    async def _answer(self, action: _Action, request: Message) -> None:
        try:
            self._reply(request, await action(self._services, request))
        except Exception as error:
            self._reply(request, {"error": failures.describe(error)})
        finally:
            self._capacity.release(len(request.data) + _REQUEST_OVERHEAD_BYTES)

    def _reply(self, request: Message, answer: object) -> None:
        if not self._connection.fits(data := wire.encode(answer)):
            raise TooLarge(f"the answer of {len(data)} bytes does not fit one message: ask over HTTP")
        if request.reply:
            self._connection.publish(request.reply, data)


async def _lifetime(app: web.Application) -> AsyncIterator[None]:
    responder = _Responder(app[BRIDGE])
    yield
    await responder.drain()


routes = RouteGroup("nats", Access.API, lifetime=_lifetime)
