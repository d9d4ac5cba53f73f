"""Every group of routes that the bridge serves. `bridge.routing` says how to write one."""

from typing import Any

from dagnats.bridge import openapi, workers
from dagnats.bridge.access import Access
from dagnats.bridge.call import Call
from dagnats.bridge.routes import (
    dead_letters,
    deployment,
    events,
    health,
    nats_api,
    run_actions,
    run_batches,
    runs,
    workflows,
)
from dagnats.bridge.routing import RouteGroup

_description = RouteGroup("description", Access.API)

GROUPS = (
    health.routes,
    workers.routes,
    workflows.routes,
    run_batches.routes,
    runs.routes,
    run_actions.routes,
    events.routes,
    dead_letters.routes,
    deployment.routes,
    nats_api.routes,
    _description,
)


@_description.add("GET", "/openapi.json")
async def describe_api(call: Call) -> dict[str, Any]:
    """This description of the API."""
    return openapi.describe(GROUPS)
