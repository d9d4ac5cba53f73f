"""A run of a simulation."""

from collections.abc import AsyncIterator, Callable
from typing import Any, Generic, TypeVar, overload

from msgspec import Raw

from dagnats.client import payloads
from dagnats.client.control import message_payload, require_receiver
from dagnats.client.following import StreamChunk
from dagnats.client.handle import Output, RunEvent, describe_run, run_event, state_of
from dagnats.client.payloads import ABSENT
from dagnats.client.targets import output_type
from dagnats.core.dataflow import run_output
from dagnats.core.state import COMPLETED, PENDING, STEP_ACTIVE, Run, resume_refusal
from dagnats.core.tracebacks import run_traceback
from dagnats.definition.model import APPROVAL
from dagnats.errors import Conflict, InvalidInput, NotFound, RunFailed
from dagnats.protocol import events, functions, wire
from dagnats.protocol.codec import decoder_for
from dagnats.testing.clock import Duration, nanoseconds
from dagnats.testing.engine import Engine, Stuck

_T = TypeVar("_T")


class SimulatedRun(Generic[Output]):
    """What `RunHandle` is to a server's run."""

    def __init__(self, engine: Engine, run_id: str) -> None:
        self.id = run_id
        self._engine = engine
        self._function: Callable[..., Any] | None = None  # that was started, for the type of its output

    def __repr__(self) -> str:
        return f"SimulatedRun({self.id!r})"

    @property
    def streamed(self) -> list[StreamChunk]:
        """All that its handlers have streamed so far."""
        return list(self._engine.environment.of(self._run.run_id).streamed)

    @property
    def response(self) -> wire.HttpResponse | None:
        """The `status`, `content_type`, `headers` and `body` that its first `respond` step sent."""
        return self._engine.responses.get(self._run.run_id)

    @overload
    async def result(self, *, timeout: Duration | None = None) -> Output: ...

    @overload
    async def result(self, *, type: type[_T], timeout: Duration | None = None) -> _T: ...

    async def result(self, *, type: Any = ABSENT, timeout: Duration | None = None) -> Any:
        """Move time on until the run has ended, and give its output.

        Raises RunFailed, Stuck, or TimeoutError after `timeout` of virtual time.
        """
        engine, run = self._engine, self._run
        limit = None if timeout is None else engine.clock.now + nanoseconds(timeout)
        await engine.run_until(limit, lambda: run.finished)
        if not run.finished:
            if timeout is None:
                raise Stuck(f"run {self.id} of {run.workflow_id} will never end: {self._waits()}")
            raise TimeoutError(f"run {self.id} is still {run.status}: {self._waits()}")
        if run.status != COMPLETED:
            raise RunFailed(self.id, run.status, run.error, run_traceback(run))
        return decoder_for(output_type(self._function) if type is ABSENT else type)(run_output(run))

    async def status(self) -> str:
        return self._run.status

    async def describe(self) -> dict[str, Any]:
        return describe_run(self._run)

    async def events(self) -> AsyncIterator[RunEvent]:
        """The run's log so far."""
        for log_entry in list(self._engine.logs[self._run.run_id]):
            yield run_event(log_entry)

    async def stream(self, *, replay: bool = False) -> AsyncIterator[StreamChunk]:
        """Move time on until the run has ended, and give each chunk from now, or with `replay` all."""
        run = self._run
        streamed = self._engine.environment.of(run.run_id).streamed
        taken = 0 if replay else len(streamed)

        def has_news() -> bool:
            return run.finished or taken < len(streamed)

        while taken < len(streamed) or not run.finished:
            await self._engine.run_until(None, has_news)
            if not has_news():
                raise Stuck(f"run {self.id} of {run.workflow_id} will never end: {self._waits()}")
            for chunk in streamed[taken:]:
                taken += 1
                yield chunk

    async def cancel(self, *, compensate: bool = False, force: bool = False) -> None:
        """With `compensate`, the run first undoes what it has done. Raises Conflict if it has finished."""
        self._require_unfinished()
        if compensate and force:
            raise InvalidInput("a cancel cannot both compensate and be forced")
        if force:
            await self._append(events.WORKFLOW_CANCELLED, payload=bytes(functions.FORCE))
        elif compensate:
            await self._append(events.COMPENSATION_REQUESTED, payload=bytes(wire.COMPENSATION_BY_USER))
        else:
            await self._append(events.WORKFLOW_CANCELLED)

    async def send(self, topic: str, value: object = None, *, idempotency_key: str = "") -> None:
        """Send a message for the function's `ctx.receive`. Raises Conflict if the run has finished."""
        payload = message_payload(topic, payloads.encode(value), idempotency_key)
        self._require_unfinished()
        require_receiver(self._run)
        await self._append(events.FUNCTION_MESSAGE, payload=bytes(payload))

    async def state(self, *, type: Any = Any) -> Any:
        """Let running handlers finish, then give what the function last gave to `ctx.set_state`."""
        await self._engine.run_until_idle()
        return state_of(self._run, type)

    async def pause(self) -> None:
        """Let running tasks finish, and start nothing new. Raises Conflict if the run has finished."""
        self._require_unfinished()
        await self._append(events.WORKFLOW_PAUSED)

    async def unpause(self) -> None:
        """End a pause, if there is one. Raises Conflict if the run has finished."""
        self._require_unfinished()
        await self._append(events.WORKFLOW_UNPAUSED)

    async def resume(self) -> None:
        """Reopen a failed run at its failed steps. Raises Conflict for others."""
        if refusal := resume_refusal(self._run):
            raise Conflict(refusal)
        await self._append(events.WORKFLOW_RESUMED)

    async def signal(self, name: str, value: object = None) -> None:
        self._require_unfinished()
        self._engine.environment.send_signal(self.id, name, payloads.encode(value))

    async def approve(self, step_id: str, *, body: object = ABSENT) -> None:
        """Let running handlers finish, then complete the step. Raises Conflict if it is not waiting."""
        await self._decide(events.APPROVAL_GRANTED, step_id, payloads.encode(body))

    async def reject(self, step_id: str, *, body: object = ABSENT) -> None:
        """As `approve`, but the step fails."""
        await self._decide(events.APPROVAL_REJECTED, step_id, payloads.encode(body))

    @property
    def _run(self) -> Run:
        if self.id not in self._engine.runs:
            raise NotFound(f"run {self.id} not found")
        return self._engine.runs[self.id]

    def _require_unfinished(self) -> None:
        if self._run.finished:
            raise Conflict(f"run {self.id} has already finished: it is {self._run.status}")

    async def _decide(self, kind: str, step_id: str, body: bytes) -> None:
        await self._engine.run_until_idle()
        node, step = self._run.graph.nodes.get(step_id), self._run.steps.get(step_id)
        if node is None or node.step.type != APPROVAL:
            raise NotFound(f"run {self.id} has no approval step {step_id!r}")
        if step is None or step.status not in STEP_ACTIVE:
            status = step.status if step else PENDING
            raise Conflict(f"step {step_id} of run {self.id} is not waiting for approval: it is {status}")
        await self._append(kind, step_id, body)

    async def _append(self, kind: str, step_id: str = "", payload: bytes = b"") -> None:
        self._engine.append(wire.Event(kind, self.id, step_id, "", Raw(payload) if payload else wire.ABSENT))
        await self._engine.catch_up()

    def _waits(self) -> str:
        described = describe_run(self._run)
        parts = {"it": described} | {f"step {name}": step for name, step in described["steps"].items()}
        waits = [f"{who} waits for {part['waiting']}" for who, part in parts.items() if "waiting" in part]
        if self._run.paused:
            waits.insert(0, "it is paused")
        for local in self._engine.tasks.of_run(self.id):
            waits += [
                f"step {local.task.step_id} waits for the signal {name}" for name in local.awaited_signals
            ]
        return "; ".join(waits[:10]) or "its tasks are under way"
