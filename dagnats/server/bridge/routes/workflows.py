"""Workflow definitions."""

from typing import Literal

from msgspec import Struct

from dagnats.client.services import Services
from dagnats.definition.files import read_document
from dagnats.definition.model import Definition
from dagnats.definition.warnings import Caution
from dagnats.errors import NotFound
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routing import RouteGroup

routes = RouteGroup("workflows", Access.API)

_UNKNOWN = {404: "No such workflow."}


class Registered(Struct, omit_defaults=True):
    status: Literal["registered"]
    name: str
    revision: str
    warnings: list[Caution] = []


class Deleted(Struct):
    status: Literal["deleted"]
    name: str


class _Deletion(Struct):
    force: bool = False


class _Version(Struct):
    revision: str = ""


async def register(services: Services, data: bytes, *, is_yaml: bool = False) -> Registered:
    done = await services.workflows.register(read_document(data, "body.yaml" if is_yaml else "body.json"))
    return Registered("registered", done.name, done.revision, done.warnings)


@routes.add("GET", "/workflows", max_calls=64)
async def list_workflows(call: Call) -> list[Definition]:
    """The latest definition of every workflow."""
    return await call.services.definitions.all()


@routes.add(
    "POST",
    "/workflows",
    status=201,
    takes=Definition,
    errors={409: "A trigger's id or path is in use, or this needs every node to be upgraded."},
)
async def register_workflow(call: Call, body: bytes) -> Registered:
    """Register a definition. Runs that have started keep the one that they have.

    The schema is that of the stored form. What is sent may also give durations as text and leave out
    fields that have a default, and may be YAML if its Content-Type says so.
    """
    return await register(call.services, body, is_yaml="yaml" in call.request.content_type)


@routes.add("GET", "/workflows/{name}", errors=_UNKNOWN)
async def get_workflow(call: Call, name: str, query: _Version) -> Definition:
    """The latest definition of a workflow, or the revision that a run names."""
    definitions = call.services.definitions
    graph = await (definitions.revision(query.revision) if query.revision else definitions.latest(name))
    if graph.definition.name != name:
        raise NotFound(f"workflow {name[:140]!r} has no revision {query.revision}")
    return graph.definition


@routes.add("DELETE", "/workflows/{name}", errors=_UNKNOWN | {409: "It has triggers, and force is not set."})
async def delete_workflow(call: Call, name: str, query: _Deletion) -> Deleted:
    """Delete a workflow. Runs that have started go on."""
    await call.services.workflows.delete(name, force=query.force)
    return Deleted("deleted", name)
