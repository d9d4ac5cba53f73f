"""What the caller's token allows."""

from msgspec import Struct

from dagnats.server.bridge.access import CONFIG, Access, is_read_only
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routing import RouteGroup

routes = RouteGroup("description", Access.API)


class Rights(Struct):
    read_only: bool


@routes.add("GET", "/access")
async def get_access(call: Call) -> Rights:
    """Whether the caller may only read."""
    return Rights(is_read_only(call.request, call.request.app[CONFIG]))
