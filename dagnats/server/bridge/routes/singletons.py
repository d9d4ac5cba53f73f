"""Singleton locks."""

from typing import Literal

from msgspec import Struct

from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routing import RouteGroup
from dagnats.store.singletons import SingletonLock, list_locks, release_lock

routes = RouteGroup("singletons", Access.API)


class LockReleased(Struct):
    status: Literal["released"]
    key: str
    run_id: str


class _Selection(Struct):
    workflow: str = ""


@routes.add("GET", "/singletons", max_calls=64)
async def list_singletons(call: Call, query: _Selection) -> list[SingletonLock]:
    """The locks that are held, the oldest first."""
    return await list_locks(call.services.store, query.workflow)


@routes.add("DELETE", "/singletons/{key}", errors={404: "No such lock is held."})
async def release_singleton(call: Call, key: str) -> LockReleased:
    """Let the next run take a lock. The run that had it goes on."""
    return LockReleased("released", key, await release_lock(call.services.store, key))
