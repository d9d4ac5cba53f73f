"""Workers, queues, streams, shards, processes, and the metrics that Prometheus scrapes."""

from aiohttp import web

from dagnats.client.deployment import Queue, StreamSize
from dagnats.protocol.wire import WorkerRegistration
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routing import RouteGroup
from dagnats.server.telemetry.families import prometheus_text
from dagnats.server.telemetry.metrics import collect
from dagnats.store.cluster.status import Status, read_status

routes = RouteGroup("deployment", Access.API)

metrics_routes = RouteGroup("metrics", Access.API)


@routes.add("GET", "/workers", max_calls=64)
async def list_workers(call: Call) -> list[WorkerRegistration]:
    """The workers that have reported within the last minute."""
    return await call.services.deployment.workers()


@routes.add("GET", "/queues", max_calls=16)
async def list_queues(call: Call) -> list[Queue]:
    """How many tasks of each type wait for a worker, and how many are being worked on."""
    return await call.services.deployment.queues()


@routes.add("GET", "/streams", max_calls=16)
async def list_streams(call: Call) -> list[StreamSize]:
    """The size of each stream and bucket."""
    return await call.services.deployment.streams()


@routes.add("GET", "/shards", max_calls=64)
async def list_shards(call: Call) -> Status:
    """The owner and lag of each shard, and the CPU and memory of each process."""
    return await read_status(call.bridge.store)


@metrics_routes.add("GET", "/metrics", max_calls=16, gives={"text/plain": str})
async def read_metrics(call: Call) -> web.Response:
    """The metrics of the whole deployment, as Prometheus text."""
    text = prometheus_text((await collect(call.bridge.store)).families)
    return web.Response(
        body=text.encode(), headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
    )
