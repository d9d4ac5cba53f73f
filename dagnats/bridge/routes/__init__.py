"""Every group of routes that the bridge serves. `bridge.routing` says how to write one."""

from typing import Any

from dagnats.bridge import openapi
from dagnats.bridge.access import Access
from dagnats.bridge.call import Call
from dagnats.bridge.routes import health
from dagnats.bridge.routing import RouteGroup

_description = RouteGroup("description", Access.API)

GROUPS = (
    health.routes,
    _description,
)


@_description.add("GET", "/openapi.json")
async def describe_api(call: Call) -> dict[str, Any]:
    """This description of the API."""
    return openapi.describe(GROUPS)
