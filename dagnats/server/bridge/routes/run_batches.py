"""Many runs of one workflow at once."""

from dagnats.client import bulk
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routes.runs import unknown_workflow_as_bad_input
from dagnats.server.bridge.routing import RouteGroup

routes = RouteGroup("runs", Access.API)


@routes.add("POST", "/runs/bulk", status=201, max_calls=64)
async def start_runs(call: Call, body: bulk.BulkStart) -> bulk.BulkStarted:
    """Start a run for each of up to 1,000 inputs. None starts unless all are acceptable."""
    with unknown_workflow_as_bad_input():
        return await call.services.bulk.start(body)


@routes.add("POST", "/runs/cancel", max_calls=64)
async def cancel_runs(call: Call, body: bulk.BulkCancel) -> bulk.BulkCancelled:
    """Cancel up to 1,000 open runs."""
    return await call.services.bulk.cancel(body)


@routes.add("POST", "/runs/retry", max_calls=64)
async def retry_runs(call: Call, body: bulk.BulkRetry) -> bulk.BulkRetried:
    """Retry up to 1,000 failed runs: mode `rerun` starts new ones, and `replay` resumes them."""
    with unknown_workflow_as_bad_input():
        return await call.services.bulk.retry(body)
