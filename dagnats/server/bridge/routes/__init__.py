"""Every group of routes that the bridge serves. `bridge.routing` says how to write one."""

from typing import Any

from msgspec import Struct

from dagnats.server.bridge import openapi, workers
from dagnats.server.bridge.access import CONFIG, Access, is_read_only
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routes import (
    dead_letters,
    deployment,
    events,
    health,
    hooks,
    jobs,
    nats_api,
    run_actions,
    run_logs,
    run_outline,
    runs,
    singletons,
    triggers,
    workflows,
)
from dagnats.server.bridge.routing import RouteGroup

_description = RouteGroup("description", Access.API)

GROUPS = (
    health.routes,
    workers.routes,
    workflows.routes,
    runs.routes,
    run_actions.routes,
    run_outline.routes,
    run_logs.routes,
    events.routes,
    triggers.routes,
    hooks.routes,
    singletons.routes,
    dead_letters.routes,
    jobs.routes,
    deployment.routes,
    deployment.metrics_routes,
    nats_api.routes,
    _description,
)


class Rights(Struct):
    read_only: bool


@_description.add("GET", "/access")
async def get_access(call: Call) -> Rights:
    """Whether the caller may only read."""
    return Rights(is_read_only(call.request, call.request.app[CONFIG]))


@_description.add("GET", "/openapi.json")
async def describe_api(call: Call) -> dict[str, Any]:
    """This description of the API, with the paths of the enabled webhook and HTTP triggers."""
    fixed = [group for group in GROUPS if group is not hooks.routes]
    return openapi.describe([*fixed, hooks.as_routes(await call.services.stored_triggers.all())])
