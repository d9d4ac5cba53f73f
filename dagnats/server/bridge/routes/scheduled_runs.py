"""Runs that were started with a `run_at` which has not come yet."""

from typing import Literal

from msgspec import Struct

from dagnats.client.scheduling import ScheduledRun
from dagnats.errors import Conflict, InvalidInput, NotFound
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routing import RouteGroup

routes = RouteGroup("runs", Access.API)


class Unscheduled(Struct):
    status: Literal["cancelled"]


class _Selection(Struct):
    workflow: str = ""


@routes.add("GET", "/runs/scheduled", max_calls=64)
async def list_scheduled_runs(call: Call, query: _Selection) -> list[ScheduledRun]:
    """The runs that wait for their time, the soonest first, without their inputs."""
    return await call.services.scheduler.all(query.workflow)


@routes.add("GET", "/runs/{run_id}/scheduled", errors={404: "It has started, or was never scheduled."})
async def get_scheduled_run(call: Call, run_id: str) -> ScheduledRun:
    """A run that has not started yet."""
    return await call.services.scheduler.get(run_id)


@routes.add("DELETE", "/runs/{run_id}/scheduled", errors={400: "It is unknown, cancelled or started."})
async def cancel_scheduled_run(call: Call, run_id: str) -> Unscheduled:
    """Keep a scheduled run from starting."""
    try:
        await call.services.scheduler.cancel(run_id)
    except (NotFound, Conflict) as error:
        raise InvalidInput(str(error)) from None
    return Unscheduled("cancelled")
