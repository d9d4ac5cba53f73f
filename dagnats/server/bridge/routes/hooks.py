"""The requests that fire webhook and HTTP triggers. Each reads its trigger, so a change applies at once."""

import hmac
import time
from collections.abc import Iterable
from typing import Any

from aiohttp import web
from msgspec import Raw, Struct

from dagnats.client.http_responses import answer_of
from dagnats.core import state
from dagnats.core.dataflow import run_output
from dagnats.core.steps.responses import response_of
from dagnats.definition.model import StepConfig
from dagnats.definition.triggers import API_PREFIX, HOOKS_PREFIX, METHODS, Http, Trigger
from dagnats.errors import NotFound
from dagnats.protocol import names, wire
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.failures import Refusal
from dagnats.server.bridge.routing import RouteGroup, json_response
from dagnats.store.run_starts import wait_until_reusable

routes = RouteGroup("hooks", Access.HOOK)

_WEBHOOK_BODY_BYTES_MAX = 1 << 20
_SIGNATURE = "X-Signature-256"
_RUN_ID = "X-Dagnats-Run-Id"
_NEVER_STORED = frozenset({"Authorization", "Cookie", "Proxy-Authorization"})


class _Request(Struct, omit_defaults=True):
    method: str
    path: str
    query: dict[str, str] | None = None
    headers: dict[str, str] | None = None
    body: bytes | None = None  # base64 in JSON


@routes.add("POST", HOOKS_PREFIX + "{path:.*}")
async def fire_webhook(call: Call, path: str) -> web.Response:
    """Fire the webhook trigger that has this path, with the JSON body as its data."""
    trigger = await _enabled_trigger(call, "POST")
    if trigger is None or trigger.webhook is None:
        raise _no_trigger(call)
    body, run_id = await call.read(_WEBHOOK_BODY_BYTES_MAX), names.new_id()
    _require_signature(call, trigger.webhook.secret, body)
    started = await call.services.firer.accept(trigger, run_id, time.time_ns(), body)
    return web.Response(text="ok", headers={_RUN_ID: run_id} if started else {})


async def call_workflow(call: Call, path: str) -> web.Response:
    """Fire the HTTP trigger that has this method and path, and give what its run responds."""
    trigger = await _enabled_trigger(call, call.request.method)
    if trigger is None or trigger.http is None:
        if allowed := [method for method in METHODS if await _enabled_trigger(call, method)]:
            listed = ", ".join(allowed)
            return web.Response(status=405, text=f"this path takes {listed}\n", headers={"Allow": listed})
        raise _no_trigger(call)
    body = await call.read(trigger.http.max_body_bytes)
    _require_signature(call, trigger.http.secret, body)
    with call.bridge.waiting_calls.held():
        return await _run(call, trigger, trigger.http, body)


for _method in METHODS:
    routes.add(_method, API_PREFIX + "{path:.*}")(call_workflow)


def as_routes(triggers: Iterable[Trigger]) -> RouteGroup:
    """For OpenAPI: the routes above at the paths that triggers have now."""
    group = RouteGroup(routes.tag, routes.access)
    for trigger in triggers:
        if not (trigger.enabled and (hook := trigger.http or trigger.webhook)):
            continue
        method, path = trigger.route.split()
        headers = {_SIGNATURE: "`sha256=` and the body's HMAC-SHA256 in hex."} if hook.secret else {}
        errors = {401: "The signature is missing or wrong."} if hook.secret else {}
        if trigger.http:
            errors |= {500: "The run ended without a response.", 504: "The run did not respond in time."}
            if trigger.http.idempotency_header:
                headers[trigger.http.idempotency_header] = "Requests with one value share one run."
        group.add(
            method,
            path,
            name=f"trigger.{trigger.id}",
            headers=headers,
            errors=errors,
            takes=None if method == "GET" else bytes,
            gives={"*/*": Any} if trigger.http else {"text/plain": str},
        )(call_workflow if trigger.http else fire_webhook)
    return group


async def _enabled_trigger(call: Call, method: str) -> Trigger | None:
    trigger = await call.services.stored_triggers.on_route(f"{method} {call.request.path}")
    return trigger if trigger and trigger.enabled else None


def _no_trigger(call: Call) -> NotFound:
    return NotFound(f"no enabled trigger has the path {call.request.path[:256]!r}")


def _require_signature(call: Call, secret: str, body: bytes) -> None:
    if secret:
        expected = "sha256=" + hmac.digest(secret.encode(), body, "sha256").hex()
        offered = call.request.headers.get(_SIGNATURE, "").lower()
        if not hmac.compare_digest(offered.encode(errors="replace"), expected.encode()):
            raise Refusal(401, f"invalid signature: send `{_SIGNATURE}: sha256=` and the body's HMAC in hex")


async def _run(call: Call, trigger: Trigger, http: Http, body: bytes) -> web.Response:
    services, run_id = call.services, names.new_id()
    data = Raw(wire.encode(_describe(call.request, body)))
    key = call.request.headers.get(http.idempotency_header, "")
    if key:
        run_id = await services.request_keys.claim(names.derived_id(trigger.id, key), run_id)

    async def start() -> None:
        # A repeat fires too if it finds no run: the first request may have died before starting it.
        if not key or await services.runs.load(run_id) is None:
            if key:
                await wait_until_reusable(services.store, run_id)
            await services.firer.fire(trigger, run_id, time.time_ns(), data)

    try:
        async with call.bridge.wait_limit(http.timeout_ms / 1000):
            answer = await answer_of(services.store.connection, services.runs, run_id, start, is_new=not key)
            return _response(answer, run_id)
    except wire.Unreadable:
        return _failure(502, "malformed_response", run_id)
    return _failure(504, "workflow_timeout", run_id)


def _describe(request: web.Request, body: bytes) -> _Request:
    headers = ((name.title(), value) for name, value in request.headers.items())
    return _Request(
        request.method,
        request.path,
        _first_values(request.query.items()),
        _first_values(pair for pair in headers if pair[0] not in _NEVER_STORED),
        body or None,
    )


def _first_values(pairs: Iterable[tuple[str, str]]) -> dict[str, str] | None:
    found: dict[str, str] = {}
    for name, value in pairs:  # bytes that are not UTF-8 arrive as surrogates, which JSON cannot hold
        found.setdefault(name.encode(errors="replace").decode(), value.encode(errors="replace").decode())
    return found or None


def _response(answer: wire.HttpResponse | state.Run, run_id: str) -> web.Response:
    if isinstance(answer, wire.HttpResponse):
        response = web.Response(status=answer.status or 200, body=answer.body)
        response.headers["Content-Type"] = answer.content_type
        response.headers.update({**(answer.headers or {}), _RUN_ID: run_id})
        return response
    if answer.function and answer.status == state.COMPLETED:
        return _response(response_of(StepConfig(), run_output(answer) or wire.NULL), run_id)
    if answer.status == state.CANCELLED:
        return _failure(503, "workflow_cancelled", run_id)
    return _failure(500, "no_response" if answer.status == state.COMPLETED else "workflow_failed", run_id)


def _failure(status: int, error: str, run_id: str) -> web.Response:
    response = json_response({"error": error, "run_id": run_id}, status)
    response.headers[_RUN_ID] = run_id
    return response
