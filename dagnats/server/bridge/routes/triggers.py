"""Managing triggers."""

from typing import Any, Literal

from msgspec import Struct, json

from dagnats.definition.scalars import parse_float
from dagnats.definition.triggers import Trigger
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call, decode_json
from dagnats.server.bridge.routing import RouteGroup
from dagnats.store.triggers import Firing

routes = RouteGroup("triggers", Access.API)

_UNKNOWN = {404: "No such trigger."}
_TAKEN = {409: "Another trigger has that path, or this needs every node to be upgraded."}
_BODY_BYTES_MAX = 64 << 10
# It marks a number that a float would round, so that a schedule's `input` can refuse it.
_DOCUMENT = json.Decoder(dict[str, Any], float_hook=parse_float)


class TriggerDeleted(Struct):
    status: Literal["deleted"]
    trigger_id: str


class TriggerFired(Struct):
    trigger_id: str
    run_id: str


class _Selection(Struct):
    workflow: str = ""


class _Page(Struct):
    limit: int = 10


@routes.add("GET", "/triggers", max_calls=64)
async def list_triggers(call: Call, query: _Selection) -> list[Trigger]:
    """Every trigger, with its secret redacted."""
    return await call.services.triggers.all(query.workflow)


@routes.add("POST", "/triggers", status=201, takes=Trigger, errors=_TAKEN, max_body=_BODY_BYTES_MAX)
async def create_trigger(call: Call, body: bytes) -> Trigger:
    """Create a trigger, or replace the one of that id.

    What is sent may give durations as text, and leave out the id and the fields that have a default.
    """
    return await call.services.triggers.create(decode_json(_DOCUMENT, body))


@routes.add("GET", "/triggers/{trigger_id}", errors=_UNKNOWN)
async def get_trigger(call: Call, trigger_id: str) -> Trigger:
    """A trigger, with its secret redacted."""
    return await call.services.triggers.get(trigger_id)


@routes.add(
    "PATCH",
    "/triggers/{trigger_id}",
    takes=dict[str, Any],
    errors=_UNKNOWN | _TAKEN,
    max_body=_BODY_BYTES_MAX,
)
async def update_trigger(call: Call, trigger_id: str, body: bytes) -> Trigger:
    """Change some fields with a JSON merge patch, such as {"enabled": false}."""
    return await call.services.triggers.update(trigger_id, decode_json(_DOCUMENT, body))


@routes.add("DELETE", "/triggers/{trigger_id}", errors=_UNKNOWN)
async def delete_trigger(call: Call, trigger_id: str) -> TriggerDeleted:
    """Delete a trigger. Its runs go on, and its history stays."""
    await call.services.triggers.delete(trigger_id)
    return TriggerDeleted("deleted", trigger_id)


@routes.add("POST", "/triggers/{trigger_id}/fire", status=201, errors=_UNKNOWN | {409: "It is disabled."})
async def fire_trigger(call: Call, trigger_id: str, body: bytes) -> TriggerFired:
    """Start the trigger's run now. A body becomes the `data` of its input."""
    return TriggerFired(trigger_id, await call.services.triggers.fire(trigger_id, body))


@routes.add("GET", "/triggers/{trigger_id}/history", errors=_UNKNOWN, max_calls=64)
async def get_trigger_history(call: Call, trigger_id: str, query: _Page) -> list[Firing]:
    """The newest firings first, each with its run or with why there is none."""
    return await call.services.triggers.history(trigger_id, query.limit)
