"""Routes. A handler's signature says what it takes and gives, both to the server and to OpenAPI.

    routes = RouteGroup("runs", Access.API)

    @routes.add("POST", "/runs/{run_id}/notes", status=201, errors={404: "No such run."})
    async def add_note(call: Call, run_id: str, query: Options, body: Note) -> Added:
        '''The summary, on the first line.'''

Path parameters arrive by name. `query` and `body` are structs; a `body` of `bytes` is left as it came.
A handler returns a value to send as JSON, None for an empty body, or an aiohttp response. To serve a new
group, name it in `routes/__init__.py`.
"""

import functools
import typing
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, get_origin, get_type_hints

import msgspec
from aiohttp import web

from dagnats.errors import InvalidInput
from dagnats.protocol import trace_context, wire
from dagnats.server.bridge import failures
from dagnats.server.bridge.access import Access, Guard
from dagnats.server.bridge.call import Call, decode_json
from dagnats.server.bridge.limits import Allowance
from dagnats.server.bridge.state import Bridge

Handler = Callable[..., Awaitable[object]]
_H = TypeVar("_H", bound=Handler)


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    handler: Handler
    access: Access
    status: int = 200
    errors: Mapping[int, str] = field(default_factory=dict)  # besides those that any route may give
    max_body: int | None = None  # NATS's max_payload applies in any case
    takes_values: bool = False  # unless the body may hold an input or output of any allowed size
    max_calls: int = 4096  # at once. Each route has its own count, so waiting callers hold up no others
    # For OpenAPI, where the signature cannot tell:
    name: str = ""  # if its handler serves other routes too
    headers: Mapping[str, str] = field(default_factory=dict)  # name: meaning
    takes: object = None  # the type of the JSON in a body of `bytes`
    gives: Mapping[str, object] | None = None  # media type: type

    @property
    def signature(self) -> dict[str, Any]:
        return typing.get_type_hints(self.handler, include_extras=True)


@dataclass
class RouteGroup:
    tag: str
    access: Access
    # Runs up to its `yield` before the first request, and the rest after the last. `app[BRIDGE]` is set.
    lifetime: Callable[[web.Application], AsyncIterator[None]] | None = None
    routes: list[Route] = field(default_factory=list)

    def add(self, method: str, path: str, **options: Any) -> Callable[[_H], _H]:
        """`options` are fields of Route."""

        def register(handler: _H) -> _H:
            self.routes.append(Route(method, path, handler, self.access, **options))
            return handler

        return register


def make_handler(
    route: Route, bridge: Bridge, guard: Guard
) -> Callable[[web.Request], Awaitable[web.StreamResponse]]:
    query_type, body_type = route.signature.get("query"), route.signature.get("body")
    decoder = None if body_type in (None, bytes) else msgspec.json.Decoder(body_type)
    calls = Allowance(route.max_calls, f"too many open requests to {route.path}")

    async def answer(call: Call) -> web.StreamResponse:
        arguments: dict[str, object] = dict(call.request.match_info)
        if query_type:
            arguments["query"] = _parse_query(call.request, query_type)
        if body_type:
            data = await call.read(route.max_body, takes_values=route.takes_values)
            arguments["body"] = decode_json(decoder, data) if decoder else data
        result = await route.handler(call, **arguments)
        if isinstance(result, web.StreamResponse):
            return result
        if result is None:
            return web.Response(status=route.status)
        return json_response(result, route.status)

    async def handle(request: web.Request) -> web.StreamResponse:
        call = Call(bridge, request)
        try:
            guard(request)
            with calls.held():
                if parent := request.headers.get("traceparent"):
                    with trace_context.called_with(
                        parent, ",".join(request.headers.getall("tracestate", ()))
                    ):
                        return await call.deliver(await answer(call))
                return await call.deliver(await answer(call))
        except Exception as error:
            return failures.response_for(error)
        finally:
            call.release()

    return handle


def json_response(value: object, status: int = 200) -> web.Response:
    return web.Response(status=status, body=wire.encode(value), content_type="application/json")


@functools.cache
def _repeatable(query_type: type) -> tuple[str, ...]:
    return tuple(name for name, kind in get_type_hints(query_type).items() if get_origin(kind) is list)


def _parse_query(request: web.Request, query_type: type) -> object:
    given: dict[str, object] = {name: value for name, value in request.query.items() if value}
    given |= {name: request.query.getall(name, []) for name in _repeatable(query_type)}
    try:
        return msgspec.convert(given, query_type, strict=False)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InvalidInput(f"invalid query: {str(error).replace('`$.', '`')}") from None
