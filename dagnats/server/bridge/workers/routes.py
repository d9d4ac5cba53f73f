"""The worker bridge's routes."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import dataclass
from typing import Any

import msgspec
from aiohttp import web
from msgspec import Raw

from dagnats.errors import Conflict, InvalidInput, Unavailable
from dagnats.protocol import names, wire
from dagnats.protocol.bridge import (
    MAX_BATCH,
    MAX_POLL_MS,
    Connect,
    Outcome,
    Poll,
    PolledTask,
    Resolve,
    ResolveBatch,
)
from dagnats.protocol.codec import require_json
from dagnats.server.bridge import sse
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.failures import Refusal
from dagnats.server.bridge.routing import RouteGroup, json_response
from dagnats.server.bridge.state import BRIDGE
from dagnats.server.bridge.workers.peers import Peers
from dagnats.server.bridge.workers.polls import Polls
from dagnats.server.bridge.workers.task_leases import DONE, TaskLeases, require_field, require_wait
from dagnats.store import signals
from dagnats.store.cluster import worker_directory
from dagnats.store.tasks.delivery import TaskDelivery
from dagnats.store.tasks.in_flight import InFlightTasks

_SMALL_BODY_BYTES = 64 << 10
_MAX_WAITING_CALLS = 10_000
_ANSWER_TIMEOUT_SECONDS = 60.0  # for a caller that has stopped reading
_LAST_RESULTS_SECONDS = 2.0
_WAIT_HEARTBEAT_SECONDS = 0.5  # inside the shortest lease


@dataclass(frozen=True)
class _WorkerApi:
    in_flight: InFlightTasks
    polls: Polls
    leases: TaskLeases
    peers: Peers


_WORKER_API = web.AppKey("workers", _WorkerApi)


async def _lifetime(app: web.Application) -> AsyncIterator[None]:
    in_flight = InFlightTasks(app[BRIDGE].store)
    leases = TaskLeases(in_flight)
    api = app[_WORKER_API] = _WorkerApi(in_flight, Polls(in_flight), leases, Peers(in_flight, leases))
    app[BRIDGE].drains.append(leases.drain)
    yield
    api.peers.close()
    await api.polls.close()
    await in_flight.close(_LAST_RESULTS_SECONDS)


routes = RouteGroup("workers", Access.WORKER, _lifetime)


@routes.add(
    "POST",
    "/v1/workers/connect",
    max_body=_SMALL_BODY_BYTES,
    max_calls=_MAX_WAITING_CALLS,
    gives={sse.MEDIA_TYPE: str},
)
async def connect_worker(call: Call, body: Connect) -> web.StreamResponse:
    """List a worker in the directory for as long as it reads this stream of heartbeats."""
    require_field(body.worker_id, "worker_id")
    names.require_name(body.worker_id, "worker_id")
    _check_task_types(body.task_types)
    body.max_tasks = max(body.max_tasks, 1)
    worker = wire.WorkerRegistration(transport="bridge", **msgspec.structs.asdict(body))
    store = call.bridge.store
    store.connection.require_connected()
    revision = await worker_directory.register(store, worker)

    async def heartbeats() -> AsyncGenerator[bytes, None]:
        nonlocal revision
        while True:
            await asyncio.sleep(worker_directory.REFRESH_INTERVAL)
            yield sse.frame(b"ok", event="heartbeat")
            revision = await worker_directory.register(store, worker) or revision

    async def leave() -> None:
        with contextlib.suppress(Conflict):  # it has connected again
            await worker_directory.deregister(store, worker.worker_id, revision=revision)

    try:
        return await sse.stream(call, heartbeats())
    finally:
        call.request.app[_WORKER_API].in_flight.spawn(leave())


@routes.add(
    "POST",
    "/v1/tasks/poll",
    max_body=_SMALL_BODY_BYTES,
    max_calls=_MAX_WAITING_CALLS,
    gives={"application/json": list[PolledTask]},
    errors={409: "A task type cannot be served beside another consumer."},
)
async def poll_tasks(call: Call, body: Poll) -> web.Response:
    """Take tasks, waiting until there is at least one or the time is up."""
    _check_task_types(body.task_types)
    group = body.group and names.require_name(body.group, "group")
    api = call.request.app[_WORKER_API]
    call.bridge.store.connection.require_connected()
    api.leases.require_capacity()
    stopping = call.bridge.process.stopping
    if stopping.is_set():
        raise Unavailable("this bridge is stopping")
    timeout_ms = min(body.timeout_ms, MAX_POLL_MS) if body.timeout_ms > 0 else Poll().timeout_ms
    wanted = min(max(body.max_tasks, 1), MAX_BATCH)
    taken = await api.polls.take(body.task_types, group, wanted, call.bridge.wait_limit(timeout_ms / 1000))
    try:
        checkpoints = await _load_checkpoints(taken)
        if stopping.is_set():
            return json_response([])
        leased = [delivery for delivery in taken if api.leases.grant(delivery, body.lease_ms / 1000)]
        response = json_response([_describe(delivery, checkpoints.get(delivery)) for delivery in leased])
        # Sent from here, to learn whether the caller is still there.
        try:
            async with asyncio.timeout(_ANSWER_TIMEOUT_SECONDS):
                await response.prepare(call.request)
                await response.write_eof()
            taken = []
        except (ConnectionError, TimeoutError):
            call.hang_up()
        return response
    finally:
        for delivery in taken:
            delivery.requeue()


@routes.add(
    "POST",
    "/v1/tasks/{task_id}/resolve",
    takes_values=True,
    max_calls=_MAX_WAITING_CALLS,
    headers={"traceparent": "W3C trace context, recorded with a result."},
    gives={"application/json": Any},
    errors={
        404: "No bridge holds the task: it was resolved, cancelled or taken away.",
        408: "No signal came in time.",
        409: "The task has moved on to a later attempt or iteration.",
    },
)
async def resolve_task(call: Call, task_id: str, body: Resolve) -> web.Response:
    """Act on a held task.

    The actions are complete, fail, continue, pause, give_back, checkpoint, heartbeat, stream, label,
    send_signal and wait_signal. Only the last has a body in its answer.
    """
    body.task_id = task_id
    if body.action == "wait_signal":
        return await _wait_for_signal(call, body)
    traceparent = call.request.headers.get("traceparent", "")
    if traceparent.isascii() and 0 < len(traceparent) <= 512:
        body.traceparent = traceparent
    await _resolve_one(call, body)
    return web.Response()


@routes.add("POST", "/v1/tasks/resolve", takes_values=True)
async def resolve_tasks(call: Call, body: ResolveBatch) -> list[Outcome]:
    """Act on several held tasks in one request. Each action has its own outcome."""
    return await call.request.app[_WORKER_API].peers.resolve(body.resolves)


def _check_task_types(task_types: list[str]) -> None:
    require_field(task_types, "task_types")
    for task_type in task_types:
        names.require_name(task_type, "task type")


async def _load_checkpoints(tasks: list[TaskDelivery]) -> dict[TaskDelivery, bytes | None]:
    if not (candidates := [delivery for delivery in tasks if delivery.may_have_checkpoint]):
        return {}
    values = await asyncio.gather(*(delivery.load_checkpoint() for delivery in candidates))
    return dict(zip(candidates, values, strict=True))


def _describe(delivery: TaskDelivery, checkpoint: bytes | None) -> PolledTask:
    task = PolledTask(*msgspec.structs.astuple(delivery.task))
    task.task_type, task.alone = delivery.queue.task_type, delivery.runs_alone
    try:
        task.checkpoint = Raw(require_json(checkpoint)) if checkpoint else wire.ABSENT
    except InvalidInput as error:  # a NATS worker may have stored any bytes
        task.checkpoint_error = f"the step's checkpoint cannot be read: {error}"
    task.traceparent, task.tracestate = delivery.header("traceparent"), delivery.header("tracestate")
    return task


async def _resolve_one(call: Call, request: Resolve) -> None:
    [outcome] = await call.request.app[_WORKER_API].peers.resolve([request])
    if outcome != DONE:
        raise Refusal(outcome.status, outcome.error)


async def _wait_for_signal(call: Call, request: Resolve) -> web.Response:
    """The wait is here, and only heartbeats go to the bridge that holds the task."""
    heartbeat = Resolve("heartbeat", request.task_id, request.attempt, request.iteration)
    await _resolve_one(call, heartbeat)
    require_field(request.name, "name")
    require_wait(request.timeout_ms, "timeout_ms")
    now = asyncio.get_running_loop().time
    deadline = now() + request.timeout_ms / 1000
    run_id = request.task_id.partition(".")[0]
    signal = asyncio.create_task(
        signals.wait_for_signal(call.bridge.store, run_id, request.name), name="wait-signal"
    )
    try:
        while not call.bridge.process.stopping.is_set():
            await asyncio.wait([signal], timeout=min(deadline - now(), _WAIT_HEARTBEAT_SECONDS))
            if signal.done():
                return web.Response(body=signal.result(), content_type="application/json")
            if now() >= deadline:
                return web.Response(status=408)
            await _resolve_one(call, heartbeat)
        raise Unavailable("this bridge is stopping")
    finally:
        signal.cancel()
