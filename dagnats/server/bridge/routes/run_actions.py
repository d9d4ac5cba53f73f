"""Acting on one run."""

import codecs
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Raw, Struct

from dagnats.client.approvals import MAX_BODY_BYTES, ListedApproval, PendingApproval
from dagnats.client.bulk import Retried
from dagnats.errors import InvalidInput
from dagnats.protocol import wire
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call, decode_json
from dagnats.server.bridge.routes.runs import UNKNOWN_RUN
from dagnats.server.bridge.routing import RouteGroup
from dagnats.store.signals import MAX_SIGNAL_BYTES

routes = RouteGroup("runs", Access.API)

_UNKNOWN_OR_FINISHED = {**UNKNOWN_RUN, 409: "The run has finished."}
_UNKNOWN_OR_REFUSED = {**UNKNOWN_RUN, 409: "The run has finished, or this needs every node to be upgraded."}


class RunChanged(Struct):
    status: Literal["cancelled", "resumed", "paused", "unpaused"]
    run_id: str


class SignalSent(Struct):
    status: Literal["sent"]
    run_id: str
    signal: str


class MessageSent(Struct):
    status: Literal["sent"]
    run_id: str
    topic: str


class Decided(Struct):
    status: Literal["approved", "rejected"]
    run_id: str
    step: str


class Rerun(Struct):
    input: Raw = wire.ABSENT


_RERUN = msgspec.json.Decoder(Rerun)


class _Verdict(Struct):
    action: Literal["approve", "reject"]


class _Decision(_Verdict):
    token: str


class _OfRun(Struct):
    run_id: str = ""


class _Cancelling(Struct):
    compensate: Annotated[bool, Meta(description="First undo what was done.")] = False
    force: Annotated[bool, Meta(description="Do not wait for a workflow function to clean up.")] = False


@routes.add("POST", "/runs/{run_id}/cancel", errors=_UNKNOWN_OR_REFUSED)
async def cancel_run(call: Call, run_id: str, query: _Cancelling) -> RunChanged:
    """Cancel a run, with its attached children."""
    # Elsewhere an empty value is an absent one, but a run that has ended cannot be compensated later.
    if "" in call.request.query.getall("compensate", ()):
        raise InvalidInput("invalid query: `compensate` must be true or false")
    await call.services.control.cancel(run_id, compensate=query.compensate, force=query.force)
    return RunChanged("cancelled", run_id)


@routes.add("POST", "/runs/{run_id}/pause", errors=_UNKNOWN_OR_REFUSED)
async def pause_run(call: Call, run_id: str) -> RunChanged:
    """Let a run's running tasks finish, and start nothing new, in its attached children neither."""
    await call.services.control.pause(run_id)
    return RunChanged("paused", run_id)


@routes.add("POST", "/runs/{run_id}/unpause", errors=_UNKNOWN_OR_REFUSED)
async def unpause_run(call: Call, run_id: str) -> RunChanged:
    """End a run's pause, if it has one."""
    await call.services.control.unpause(run_id)
    return RunChanged("unpaused", run_id)


@routes.add("POST", "/runs/{run_id}/resume", errors={**UNKNOWN_RUN, 409: "The run cannot be resumed."})
async def resume_run(call: Call, run_id: str) -> RunChanged:
    """Reopen a failed run at its failed steps, keeping the finished ones."""
    await call.services.control.resume(run_id)
    return RunChanged("resumed", run_id)


@routes.add("POST", "/runs/{run_id}/retry", status=201, takes=Rerun, errors={404: "No such run or workflow."})
async def retry_run(call: Call, run_id: str, body: bytes) -> Retried:
    """Start a new run of the same workflow, with the old input unless the body gives another."""
    request = decode_json(_RERUN, body) if body else Rerun()
    return Retried(run_id, await call.services.control.retry(run_id, request.input or None))


@routes.add("POST", "/runs/{run_id}/signal/{name}", max_body=MAX_SIGNAL_BYTES, errors=_UNKNOWN_OR_FINISHED)
async def signal_run(call: Call, run_id: str, name: str, body: bytes) -> SignalSent:
    """Give the body to the handlers that wait for this signal, now or later."""
    await call.services.control.signal(run_id, name, body)
    return SignalSent("sent", run_id, name)


@routes.add(
    "POST",
    "/runs/{run_id}/messages/{topic}",
    max_body=MAX_BODY_BYTES,
    headers={"Idempotency-Key": "Of a run's messages with one key, the first counts."},
    errors={**UNKNOWN_RUN, 409: "The run has finished, or is not a function's."},
)
async def send_message(call: Call, run_id: str, topic: str, body: bytes) -> MessageSent:
    """Send the JSON body to the run's function, for its `ctx.receive`."""
    key = call.request.headers.get("Idempotency-Key", "")
    await call.services.control.send_message(run_id, topic, body.removeprefix(codecs.BOM_UTF8), key)
    return MessageSent("sent", run_id, topic)


@routes.add(
    "POST",
    "/runs/{run_id}/approval/{step}",
    max_body=MAX_BODY_BYTES,
    errors={401: "The API token or the approval's token is wrong.", 409: "Another decision came first."},
)
async def decide_approval(call: Call, run_id: str, step: str, query: _Decision, body: bytes) -> Decided:
    """Approve or reject a step. The body, if any, is the step's output or the reason."""
    return await _decide(call, run_id, step, query, body, query.token)


@routes.add(
    "POST",
    "/approvals/{run_id}/{step}",
    max_body=MAX_BODY_BYTES,
    errors={404: "No such run or approval step.", 409: "The step does not wait for a decision."},
)
async def decide_as_operator(call: Call, run_id: str, step: str, query: _Verdict, body: bytes) -> Decided:
    """Approve or reject a step without its token, which the API token can read in the run's log anyway."""
    return await _decide(call, run_id, step, query, body, None)


async def _decide(
    call: Call, run_id: str, step: str, verdict: _Verdict, body: bytes, token: str | None
) -> Decided:
    granted, body = verdict.action == "approve", body.removeprefix(codecs.BOM_UTF8)
    await call.services.approvals.decide(run_id, step, granted=granted, body=body, token=token)
    return Decided("approved" if granted else "rejected", run_id, step)


@routes.add(
    "GET", "/approvals", max_calls=64, errors=UNKNOWN_RUN, gives={"application/json": list[PendingApproval]}
)
async def list_approvals(call: Call, query: _OfRun) -> list[ListedApproval]:
    """The steps that wait for a decision, oldest first, without their tokens."""
    return await call.services.approvals.pending(query.run_id)
