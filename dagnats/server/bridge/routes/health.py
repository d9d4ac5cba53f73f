"""Probes for load balancers and service managers."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any, Literal

from aiohttp import web
from msgspec import Struct

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routing import RouteGroup
from dagnats.server.bridge.state import BRIDGE
from dagnats.store.cluster.readiness import Readiness

_READINESS = web.AppKey("readiness", Readiness)


async def _lifetime(app: web.Application) -> AsyncIterator[None]:
    bridge = app[BRIDGE]
    readiness = app[_READINESS] = Readiness(bridge.store)
    watching = asyncio.create_task(readiness.watch(bridge.process.node_is_ready), name="readiness")
    yield
    watching.cancel()


routes = RouteGroup("health", Access.OPEN, lifetime=_lifetime)


class ClusterHealth(Struct, omit_defaults=True):
    """`ok` is false while a replica of the run log is away or behind."""

    mode: Literal["standalone", "cluster"]
    ok: bool
    replicas: int = 0
    current_replicas: int = 0


@routes.add("GET", "/health", gives={"text/plain": str}, errors={503: "NATS or JetStream does not answer."})
async def check_health(call: Call) -> web.Response:
    """Whether JetStream answers."""
    await _ask(call, "INFO")
    return web.Response(text="ok")


@routes.add("GET", "/health/cluster", max_calls=64, errors={503: "NATS or JetStream does not answer."})
async def check_cluster(call: Call) -> ClusterHealth:
    """Whether every replica of the run log is up to date."""
    info = await _ask(call, f"STREAM.INFO.{subjects.HISTORY}")
    cluster, wanted = info.get("cluster", {}), info["config"]["num_replicas"]
    if not cluster.get("name"):
        return ClusterHealth("standalone", True)
    followers = sum(peer["current"] and not peer.get("offline") for peer in cluster.get("replicas", []))
    current = bool(cluster.get("leader")) + followers
    return ClusterHealth("cluster", current >= wanted, wanted, current)


async def _ask(call: Call, subject: str) -> dict[str, Any]:
    try:
        return await api.request(call.bridge.store.connection, subject)
    except Unavailable:
        raise Unavailable("NATS or JetStream does not answer") from None  # no addresses: anyone may ask


@routes.add("GET", "/ready", gives={"text/plain": str}, errors={503: "Work cannot move. It says why."})
async def check_readiness(call: Call) -> web.Response:
    """Whether every process of this node is up, and work moves."""
    if cause := _why_not_ready(call):
        raise Unavailable(f"not ready: {cause}")
    return web.Response(text="ready")


def _why_not_ready(call: Call) -> str:
    bridge = call.bridge
    if not bridge.process.node_is_ready():
        return "a process of this node is starting or stopping"
    if not bridge.store.connection.connected:
        return "not connected to NATS"
    if not bridge.member.is_valid():  # which takes a write every second
        return "NATS stores nothing"
    return call.request.app[_READINESS].cause
