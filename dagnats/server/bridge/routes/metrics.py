"""What Prometheus scrapes."""

from aiohttp import web

from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routing import RouteGroup
from dagnats.server.telemetry.families import prometheus_text
from dagnats.server.telemetry.metrics import collect

routes = RouteGroup("metrics", Access.API)


@routes.add("GET", "/metrics", max_calls=16, gives={"text/plain": str})
async def read_metrics(call: Call) -> web.Response:
    """The metrics of the whole deployment, as Prometheus text."""
    text = prometheus_text((await collect(call.bridge.store)).families)
    return web.Response(
        body=text.encode(), headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
    )
