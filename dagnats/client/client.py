"""The public face of a deployment."""

import os
import time
from collections.abc import Awaitable, Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Never, Self, TypeVar, Unpack, overload

from dagnats.client import payloads
from dagnats.client.approvals import PendingApproval
from dagnats.client.bulk import BulkCancel, BulkRetry
from dagnats.client.filters import run_filter
from dagnats.client.handle import RunHandle, decode_plain
from dagnats.client.payloads import ABSENT
from dagnats.client.services import Services
from dagnats.client.simulated import refusal, simulated_start
from dagnats.client.starting import PreparedStart
from dagnats.client.targets import (
    AnyTask,
    Delay,
    Startable,
    StartOptions,
    Target,
    TaskWithInput,
    TaskWithoutInput,
    rfc3339,
    start_time,
    target_of,
)
from dagnats.client.waiting import Ending
from dagnats.core.graph import Graph
from dagnats.definition.files import MAX_FILE_BYTES, read_document
from dagnats.definition.labels import Labels, checked
from dagnats.errors import DagNatsError, InvalidInput, NotFound
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol import trace_context, wire
from dagnats.protocol.records import DeadLetter, RunPage
from dagnats.protocol.times import parse_time
from dagnats.store import singletons
from dagnats.store.run_index import RunFilter
from dagnats.store.store import Store

if TYPE_CHECKING:
    from dagnats.builder import Workflow
    from dagnats.builder.base import BaseWorkflow
    from dagnats.builder.function import WorkflowFunction

_In = TypeVar("_In")
_T = TypeVar("_T")


class Client:
    """Registers workflows, and starts and controls their runs, over NATS.

    Use it as `async with Client() as client:`, or call `connect` and `close`. NATS is at `nats_url`, or as
    `nats` says, or else at `DAGNATS_NATS_URL`. Any call raises Unavailable while NATS is away.
    """

    def __init__(self, nats_url: str | None = None, *, nats: NatsOptions | None = None) -> None:
        if nats_url and nats:
            raise InvalidInput("give nats_url or nats, not both")
        self._options = nats or NatsOptions.from_environment(nats_url)
        self._opened: Services | None = None

    async def connect(self) -> None:
        if simulated_start.get():
            return
        if self._opened is None or self._opened.loop.is_closed():
            self._opened = Services(await Store.open(self._options, "dagnats-client"))

    async def close(self) -> None:
        services, self._opened = self._opened, None
        if services is not None and not services.loop.is_closed():
            await services.close()

    async def __aenter__(self) -> Self:
        await self.connect()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    @property
    def _services(self) -> Services:
        if simulated_start.get():
            raise refusal()
        if self._opened is None:
            raise DagNatsError("the client is not connected: use `async with Client() as client:`")
        return self._opened.here()

    # Workflows

    async def register(self, definition: "Mapping[str, Any] | str | os.PathLike[str] | BaseWorkflow") -> str:
        """Register a dict, a JSON or YAML file, a `Workflow` or a workflow function, and return its name.

        Runs that have started keep their definition. Raises InvalidDefinition, with every fault.
        """
        registration = await self._services.workflows.register(document_of(definition))
        registration.log_warnings()
        return registration.name

    async def workflow(self, name: str) -> dict[str, Any]:
        """The latest definition of that name. Raises NotFound."""
        found: dict[str, Any] = _plain((await self._services.definitions.latest(name)).definition)
        return found

    async def list_workflows(self) -> list[dict[str, Any]]:
        return [_plain(definition) for definition in await self._services.definitions.all()]

    async def delete_workflow(self, name: str, *, force: bool = False) -> None:
        """Runs that have started go on. Raises NotFound, or without `force` Conflict if it has triggers."""
        await self._services.workflows.delete(name, force=force)

    # Runs

    @overload
    async def start(
        self, workflow: "WorkflowFunction[_In, _T]", input: _In = ..., **options: Unpack[StartOptions]
    ) -> RunHandle[_T]: ...

    @overload
    async def start(
        self, workflow: "str | Workflow", input: object = ..., **options: Unpack[StartOptions]
    ) -> RunHandle[Any]: ...

    @overload
    async def start(  # type: ignore[overload-overlap]
        self, workflow: "TaskWithInput[_In, Awaitable[_T]]", input: _In, **options: Unpack[StartOptions]
    ) -> RunHandle[_T]: ...

    @overload
    async def start(  # type: ignore[overload-overlap]
        self, workflow: "TaskWithInput[_In, _T]", input: _In, **options: Unpack[StartOptions]
    ) -> RunHandle[_T]: ...

    @overload
    async def start(
        self, workflow: "TaskWithoutInput[Awaitable[_T]]", **options: Unpack[StartOptions]
    ) -> RunHandle[_T]: ...

    @overload
    async def start(
        self, workflow: "TaskWithoutInput[_T]", **options: Unpack[StartOptions]
    ) -> RunHandle[_T]: ...

    # The last two are for handlers that take their input's keys. This keeps all others from matching them.
    @overload
    async def start(
        self,
        workflow: "TaskWithInput[Never, object]",
        input: Mapping[str, object],
        **options: Unpack[StartOptions],
    ) -> None: ...

    @overload
    async def start(  # type: ignore[overload-cannot-match]
        self, workflow: "AnyTask[Awaitable[_T]]", input: Mapping[str, object], **options: Unpack[StartOptions]
    ) -> RunHandle[_T]: ...

    @overload
    async def start(  # type: ignore[overload-cannot-match]
        self, workflow: "AnyTask[_T]", input: Mapping[str, object], **options: Unpack[StartOptions]
    ) -> RunHandle[_T]: ...

    async def start(
        self,
        workflow: Startable,
        input: object = ABSENT,
        *,
        idempotency_key: str = "",
        labels: Labels | None = None,
        delay: Delay | None = None,
        at: datetime | None = None,
        traceparent: str = "",
        tracestate: str = "",
    ) -> Any:
        """Start a run, now or after `delay` or `at` a time. It is stored when this returns.

        A name or a workflow function must be registered. A `Workflow` or a task's function need not be.
        For 24 hours, all starts of a workflow with one `idempotency_key` give the same run. The run joins
        the trace of `traceparent`, or else that of the current OpenTelemetry span. Raises NotFound or
        InvalidInput.
        """
        target, data = target_of(workflow), payloads.encode(input)
        if start := simulated_start.get():
            return RunHandle(None, start(target, data, idempotency_key, labels, delay, at))
        services = self._services
        if (due_ns := start_time(delay, at, time.time_ns())) is not None:
            trace = (
                trace_context.checked(traceparent, tracestate) if traceparent else trace_context.of_caller()
            )
            run_id = await self._schedule(target, data, due_ns, idempotency_key, labels, trace)
            return RunHandle(services, run_id, None, target.function)
        if labels is not None:
            labels = await services.starter.check_labels(labels)
        prepared = services.starter.prepare(
            await self._graph(target),
            data,
            idempotency_key=idempotency_key,
            labels=labels,
            listener=services.waiter.listener,
            unregistered=target.definition is not None,
        )
        if traceparent:
            event = prepared.event
            event.trace_parent, event.trace_state = trace_context.checked(traceparent, tracestate)
        ending = self._expect(prepared)
        return RunHandle(services, await services.starter.send(prepared), ending, target.function)

    async def start_many(
        self, workflow: Startable, inputs: Iterable[object], *, labels: Labels | None = None
    ) -> list[RunHandle]:
        """Start a run for each input. None starts unless every input is acceptable."""
        if isinstance(inputs, str | bytes | Mapping):  # which would start a run for each letter or key
            raise InvalidInput(f"inputs must be a list of inputs, not a {type(inputs).__name__}")
        services, target = self._services, target_of(workflow)
        labels = await services.starter.check_labels(labels)
        starts = services.starter.prepare_many(
            await self._graph(target),
            map(payloads.encode, inputs),
            labels=labels,
            listener=services.waiter.listener,
            unregistered=target.definition is not None,
        )
        endings = [self._expect(prepared) for prepared in starts]
        run_ids = await services.starter.send_many(starts)
        return [
            RunHandle(services, run_id, ending, target.function)
            for run_id, ending in zip(run_ids, endings, strict=True)
        ]

    async def _graph(self, target: Target) -> Graph:
        definitions = self._services.definitions
        if target.definition:
            return await definitions.unregistered(target.definition)
        try:
            return await definitions.latest(target.name)
        except NotFound as error:
            if target.function is None:
                raise
            raise NotFound(f"{error}: start its worker first, or pass it to client.register") from None

    async def _schedule(
        self,
        target: Target,
        data: bytes,
        due_ns: int,
        key: str,
        labels: Labels | None,
        trace: tuple[str, str] = ("", ""),
    ) -> str:
        revision = (await self._graph(target)).revision if target.definition else ""
        return await self._services.scheduler.schedule(
            target.name, data, due_ns, idempotency_key=key, revision=revision, trace=trace, labels=labels
        )

    def _expect(self, prepared: PreparedStart) -> Ending | None:
        # With a key the run may be another client's, and then its ending is not pushed to our listener.
        return None if prepared.key else self._services.waiter.expect(prepared.event.run_id)

    def run(self, run_id: str) -> RunHandle:
        """The handle of any run. Whether the run exists shows when the handle is used."""
        return RunHandle(self._services, run_id)

    async def list_runs(
        self,
        *,
        workflow: str = "",
        status: str = "",
        after: datetime | None = None,
        before: datetime | None = None,
        labels: Labels | None = None,
        limit: int = 100,
        cursor: str = "",
    ) -> RunPage:
        """The newest runs that match every filter. `after` and `before` bound the time of creation."""
        wanted = _filter(workflow, status, after, before, labels)
        return await self._services.index.page(wanted, limit=limit, cursor=cursor)

    async def count_runs(
        self,
        *,
        workflow: str = "",
        status: str = "",
        after: datetime | None = None,
        before: datetime | None = None,
        labels: Labels | None = None,
    ) -> int:
        return await self._services.index.count(_filter(workflow, status, after, before, labels))

    async def cancel_runs(
        self,
        workflow: str = "",
        *,
        labels: Labels | None = None,
        status: Literal["all", "pending", "running"] = "all",
        after: datetime | None = None,
        before: datetime | None = None,
        dry_run: bool = False,
        compensate: bool = False,
    ) -> list[RunHandle]:
        """Cancel unfinished runs, by workflow, labels or both, and return them. Over 1,000 are refused."""
        request = BulkCancel(
            workflow_id=workflow,
            labels=_given(labels),
            status=status,
            after=_text(after),
            before=_text(before),
            dry_run=dry_run,
            compensate=compensate,
        )
        return [self.run(run_id) for run_id in (await self._services.bulk.cancel(request)).cancelled]

    async def retry_runs(
        self,
        workflow: str = "",
        *,
        mode: Literal["rerun", "replay"],
        labels: Labels | None = None,
        after: datetime | None = None,
        before: datetime | None = None,
        dry_run: bool = False,
    ) -> dict[str, RunHandle]:
        """Start failed runs anew (`rerun`) or resume them (`replay`), chosen as in `cancel_runs`.

        Returns, by the id of each failed run, the run that carries on its work.
        """
        request = BulkRetry(
            workflow_id=workflow,
            labels=_given(labels),
            mode=mode,
            after=_text(after),
            before=_text(before),
            dry_run=dry_run,
        )
        return {
            run.original_run_id: self.run(run.new_run_id or run.original_run_id)
            for run in (await self._services.bulk.retry(request)).retried
        }

    # Scheduled runs

    async def schedule(
        self,
        workflow: Startable,
        input: object = ABSENT,
        *,
        at: datetime,
        idempotency_key: str = "",
        labels: Labels | None = None,
    ) -> str:
        """Start a run at that time, at most a year ahead, and return the id that it will then have."""
        at_ns = parse_time(rfc3339(at))
        return await self._schedule(
            target_of(workflow), payloads.encode(input), at_ns, idempotency_key, labels
        )

    async def list_scheduled(self, *, workflow: str = "") -> list[dict[str, Any]]:
        """The runs that wait for their time, the soonest first."""
        return [_plain(run) for run in await self._services.scheduler.all(workflow)]

    async def cancel_scheduled(self, run_id: str) -> None:
        """Raises NotFound once the run has started, or Conflict if it is cancelled or starting."""
        await self._services.scheduler.cancel(run_id)

    # Triggers and singleton locks

    async def create_trigger(self, trigger: Mapping[str, Any]) -> str:
        """Create a trigger, or replace the one of that `id`, and return its id."""
        return (await self._services.triggers.create(dict(trigger))).id

    async def update_trigger(self, trigger_id: str, changes: Mapping[str, Any]) -> None:
        """Merge `changes`, such as `{"enabled": False}`, into a trigger. None removes a field."""
        await self._services.triggers.update(trigger_id, changes)

    async def delete_trigger(self, trigger_id: str) -> None:
        await self._services.triggers.delete(trigger_id)

    async def list_triggers(self, *, workflow: str = "") -> list[dict[str, Any]]:
        """Secrets are redacted."""
        return [_plain(trigger) for trigger in await self._services.triggers.all(workflow)]

    async def fire_trigger(self, trigger_id: str, data: object = ABSENT) -> RunHandle:
        """Start the trigger's run now. Raises Conflict if the trigger is disabled."""
        return self.run(await self._services.triggers.fire(trigger_id, payloads.encode(data)))

    async def trigger_history(self, trigger_id: str, *, limit: int = 10) -> list[dict[str, Any]]:
        """The newest firings first, each with a `run_id`, or with the `error` that kept it from starting."""
        return [_plain(firing) for firing in await self._services.triggers.history(trigger_id, limit)]

    async def list_singletons(self, *, workflow: str = "") -> list[dict[str, Any]]:
        """The singleton locks that are held, the oldest first."""
        return [_plain(lock) for lock in await singletons.list_locks(self._services.store, workflow)]

    async def release_singleton(self, key: str) -> None:
        """Let the next run take a lock. The run that had it goes on. Raises NotFound."""
        await singletons.release_lock(self._services.store, key)

    # Events, approvals and dead letters

    async def send_event(self, name: str, body: object = ABSENT) -> None:
        """Release the steps that wait for the event `name` and match `body`, which is `{}` by default."""
        await self._services.control.send_event(name, payloads.encode(body))

    async def list_approvals(self) -> list[PendingApproval]:
        """The steps that wait for a decision, the oldest first."""
        return [each.decoded() for each in await self._services.approvals.pending()]

    async def list_dead_letters(
        self, *, run_id: str = "", limit: int = 100, before: int | None = None
    ) -> list[DeadLetter]:
        """The newest first. For the next page, give the last letter's `sequence` as `before`."""
        return await self._services.dead_letters.page(run_id=run_id, limit=limit, before=before)

    async def replay_dead_letter(self, sequence: int) -> RunHandle:
        """Resume the letter's run. Raises NotFound, or Conflict if that cannot be done."""
        return self.run((await self._services.redrive.replay(sequence)).run_id)

    # The deployment

    async def list_workers(self) -> list[dict[str, Any]]:
        return [_plain(worker) for worker in await self._services.deployment.workers()]

    async def shard_status(self) -> dict[str, Any]:
        """Shards and processes, as `dagnats shard status --json` gives them."""
        from dagnats.store.cluster.status import read_status  # which loads psutil

        found: dict[str, Any] = _plain(await read_status(self._services.store))
        return found


def document_of(definition: "Mapping[str, Any] | str | os.PathLike[str] | BaseWorkflow") -> object:
    if isinstance(definition, str | os.PathLike):
        path = Path(definition)
        with path.open("rb") as file:
            return read_document(file.read(MAX_FILE_BYTES + 1), path.name)
    if isinstance(definition, Mapping):
        return dict(definition)
    from dagnats.builder.base import BaseWorkflow

    return definition.definition() if isinstance(definition, BaseWorkflow) else definition


def _plain(value: object) -> Any:
    return decode_plain(wire.encode(value))


def _given(labels: Labels | None) -> dict[str, str] | None:
    return None if labels is None else checked(labels)


def _text(instant: datetime | None) -> str | None:
    return None if instant is None else rfc3339(instant)


def _filter(
    workflow: str, status: str, after: datetime | None, before: datetime | None, labels: Labels | None
) -> RunFilter:
    return run_filter(workflow, map(str.strip, status.split(",")), _text(after), _text(before), labels)
