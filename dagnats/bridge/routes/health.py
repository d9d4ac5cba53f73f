"""Probes for load balancers and service managers."""

from aiohttp import web

from dagnats.bridge.access import Access
from dagnats.bridge.call import Call
from dagnats.bridge.routing import RouteGroup
from dagnats.errors import Unavailable
from dagnats.store import jetstream

routes = RouteGroup("health", Access.OPEN)


@routes.add("GET", "/health", gives={"text/plain": str}, errors={503: "NATS or JetStream does not answer."})
async def check_health(call: Call) -> web.Response:
    """Whether JetStream answers."""
    try:
        await jetstream.api(call.bridge.store.connection, "INFO")
    except Unavailable:
        raise Unavailable("NATS or JetStream does not answer") from None  # no addresses: anyone may ask
    return web.Response(text="ok")


@routes.add("GET", "/ready", gives={"text/plain": str}, errors={503: "Starting, stopping, or without NATS."})
async def check_readiness(call: Call) -> web.Response:
    """Whether every process of this node is up and it can take work."""
    if not (call.bridge.process.node_is_ready() and call.bridge.store.connection.connected):
        raise Unavailable("not ready")
    return web.Response(text="ready")
