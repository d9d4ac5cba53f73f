"""Acting on one run."""

from typing import Literal

from msgspec import Struct

from dagnats.bridge.access import Access
from dagnats.bridge.call import Call
from dagnats.bridge.routes.runs import UNKNOWN_RUN
from dagnats.bridge.routing import RouteGroup
from dagnats.client.approvals import MAX_BODY_BYTES, PendingApproval
from dagnats.store.signals import MAX_SIGNAL_BYTES

routes = RouteGroup("runs", Access.API)

_UNKNOWN_OR_FINISHED = {**UNKNOWN_RUN, 409: "The run has finished."}


class RunChanged(Struct):
    status: Literal["cancelled", "resumed"]
    run_id: str


class SignalSent(Struct):
    status: Literal["sent"]
    run_id: str
    signal: str


class Decided(Struct):
    status: Literal["approved", "rejected"]
    run_id: str
    step: str


class _Decision(Struct):
    token: str
    action: Literal["approve", "reject"]


class _OfRun(Struct):
    run_id: str = ""


@routes.add("POST", "/runs/{run_id}/cancel", errors=_UNKNOWN_OR_FINISHED)
async def cancel_run(call: Call, run_id: str) -> RunChanged:
    """Cancel a run, with its attached children."""
    await call.services.control.cancel(run_id)
    return RunChanged("cancelled", run_id)


@routes.add("POST", "/runs/{run_id}/resume", errors={**UNKNOWN_RUN, 409: "The run cannot be resumed."})
async def resume_run(call: Call, run_id: str) -> RunChanged:
    """Reopen a failed run at its failed steps, keeping the finished ones."""
    await call.services.control.resume(run_id)
    return RunChanged("resumed", run_id)


@routes.add("POST", "/runs/{run_id}/signal/{name}", max_body=MAX_SIGNAL_BYTES, errors=_UNKNOWN_OR_FINISHED)
async def signal_run(call: Call, run_id: str, name: str, body: bytes) -> SignalSent:
    """Give the body to the handlers that wait for this signal, now or later."""
    await call.services.control.signal(run_id, name, body)
    return SignalSent("sent", run_id, name)


@routes.add(
    "POST",
    "/runs/{run_id}/approval/{step}",
    max_body=MAX_BODY_BYTES,
    errors={401: "The API token or the approval's token is wrong.", 409: "Another decision came first."},
)
async def decide_approval(call: Call, run_id: str, step: str, query: _Decision, body: bytes) -> Decided:
    """Approve or reject a step. The body, if any, is the step's output or the reason."""
    granted = query.action == "approve"
    await call.services.approvals.decide(run_id, step, granted=granted, body=body, token=query.token)
    return Decided("approved" if granted else "rejected", run_id, step)


@routes.add("GET", "/approvals", max_calls=64, errors=UNKNOWN_RUN)
async def list_approvals(call: Call, query: _OfRun) -> list[PendingApproval]:
    """The steps that wait for a decision, oldest first, without their tokens."""
    return await call.services.approvals.pending(query.run_id)
