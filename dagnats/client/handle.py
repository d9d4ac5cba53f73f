"""The public face of one run."""

import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, overload

from msgspec import Struct

from dagnats.client import payloads, upcoming
from dagnats.client.following import StreamChunk
from dagnats.client.payloads import ABSENT
from dagnats.client.services import Services
from dagnats.client.simulated import refusal, simulated_start
from dagnats.client.targets import output_type
from dagnats.client.waiting import Ending
from dagnats.core.state import LogEntry, Run
from dagnats.core.view import view
from dagnats.errors import NotFound
from dagnats.protocol import wire
from dagnats.protocol.codec import decoder_for
from dagnats.protocol.times import format_time

_T = TypeVar("_T")
if TYPE_CHECKING:  # with a default, so that a bare `RunHandle` stays a valid annotation
    import typing_extensions

    Output = typing_extensions.TypeVar("Output", covariant=True, default=Any)
else:
    Output = TypeVar("Output", covariant=True)

decode_plain = decoder_for(Any)


class RunEvent(Struct, frozen=True):
    """An entry of a run's log. `timestamp` is when it was stored, and `payload` is plain JSON data."""

    seq: int
    timestamp: str
    type: str
    step_id: str
    attempt: int
    payload: Any


class RunHandle(Generic[Output]):
    """A run, which need not have been started by this client. Get one from `Client.start` or `Client.run`.

    Every method raises NotFound if there is no such run. Until its time, a scheduled run has only
    `status`, `result` and `cancel`.
    """

    __slots__ = ("_ending", "_function", "_opened", "id")

    def __init__(
        self,
        services: Services | None,
        run_id: str,
        ending: Ending | None = None,
        function: Callable[..., Any] | None = None,
    ) -> None:
        self.id = run_id
        self._opened, self._ending, self._function = services, ending, function

    @property
    def _services(self) -> Services:
        if self._opened is None or simulated_start.get():
            raise refusal()
        return self._opened.here()

    def __repr__(self) -> str:
        return f"RunHandle({self.id!r})"

    @overload
    async def result(self, *, timeout: float | None = None) -> Output: ...

    @overload
    async def result(self, *, type: type[_T], timeout: float | None = None) -> _T: ...

    async def result(self, *, type: Any = ABSENT, timeout: float | None = None) -> Any:
        """Wait for the run's output, decoded to `type`, or as the function that was started declares.

        Raises RunFailed if the run ends in any other way, and TimeoutError after `timeout` seconds, which
        leaves the run going.
        """
        kind = output_type(self._function) if type is ABSENT else type
        decode = decode_plain if kind is Any else decoder_for(kind)
        return decode(await self._output(timeout))

    async def _output(self, timeout: float | None) -> bytes:
        services, began = self._services, time.monotonic()

        def left() -> float | None:
            return None if timeout is None else max(timeout - (time.monotonic() - began), 0)

        try:
            return await services.waiter.output(self.id, timeout, self._ending)
        except NotFound:
            pass
        await upcoming.until_started(services, self.id, left())
        return await services.waiter.output(self.id, left())

    async def status(self) -> str:
        """`pending`, `running`, `completed`, `failed`, `cancelled`, `compensated` or `compensate_failed`."""
        with suppress(NotFound):
            return (await self._services.reader.get(self.id)).status
        return await upcoming.status(self._services, self.id)

    async def describe(self) -> dict[str, Any]:
        """The run and its steps, as `GET /runs/{id}?outputs=json` gives them."""
        return describe_run(await self._services.reader.get(self.id))

    async def events(self, *, follow: bool = False, after: int = 0) -> AsyncIterator[RunEvent]:
        """The run's log past sequence `after`. With `follow`, it goes on until the run has ended."""
        async with aclosing(self._services.follower.events(self.id, after + 1, follow=follow)) as log:
            async for log_entry in log:
                yield run_event(log_entry)

    async def replay(self) -> AsyncIterator[tuple[RunEvent, dict[str, Any]]]:
        """Each event, with what `describe` would have given just after it."""
        await self._services.reader.get(self.id)
        async for log_entry, run in self._services.runs.replay(self.id):
            yield run_event(log_entry), describe_run(run)

    def stream(self, *, replay: bool = False) -> AsyncGenerator[StreamChunk, None]:
        """What the run's handlers stream until it ends: from now, or with `replay` from the first chunk.

        That works until an hour after the run's end. A gap raises Unavailable.
        """
        return self._services.follower.stream(self.id, replay=replay)

    async def cancel(self, *, compensate: bool = False, force: bool = False) -> None:
        """With `compensate`, the run first undoes what it has done. Raises Conflict if it has finished.

        A function gets a CancelledError, and may clean up. With `force` its run ends without it.
        """
        services = self._services
        with suppress(NotFound):
            await services.control.cancel(self.id, compensate=compensate, force=force)
            return
        if not await upcoming.cancel(services, self.id):
            await services.control.cancel(self.id, compensate=compensate, force=force)

    async def send(self, topic: str, value: object = None, *, idempotency_key: str = "") -> None:
        """Send a message for the function's `ctx.receive`. Raises Conflict if the run has finished."""
        await self._services.control.send_message(self.id, topic, payloads.encode(value), idempotency_key)

    @overload
    async def state(self) -> Any: ...

    @overload
    async def state(self, *, type: type[_T]) -> _T | None: ...

    async def state(self, *, type: Any = Any) -> Any:
        """What the function last gave to `ctx.set_state`, or None."""
        return state_of(await self._services.reader.get(self.id), type)

    async def pause(self) -> None:
        """Let running tasks finish, and start nothing new. Raises Conflict if the run has finished."""
        await self._services.control.pause(self.id)

    async def unpause(self) -> None:
        """End a pause, if there is one. Raises Conflict if the run has finished."""
        await self._services.control.unpause(self.id)

    async def resume(self) -> None:
        """Reopen a failed run at its failed steps, keeping the finished ones. Raises Conflict for others."""
        await self._services.control.resume(self.id)

    async def retry(self, *, input: object = ABSENT) -> Self:
        """Start a new run of the same workflow, by default with the same input."""
        data = None if input is ABSENT else payloads.encode(input)
        return type(self)(
            self._services, await self._services.control.retry(self.id, data), None, self._function
        )

    async def signal(self, name: str, value: object = None) -> None:
        """Give `value` to the handlers of this run that wait for the signal `name`, now or later."""
        await self._services.control.signal(self.id, name, payloads.encode(value))

    async def approve(self, step_id: str, *, body: object = ABSENT, token: str | None = None) -> None:
        """Complete an approval step, with `body` as its output. Raises Conflict if it is not waiting."""
        data = payloads.encode(body)
        await self._services.approvals.decide(self.id, step_id, granted=True, body=data, token=token)

    async def reject(self, step_id: str, *, body: object = ABSENT, token: str | None = None) -> None:
        """Fail an approval step, with `body` as its error. Raises Conflict if it is not waiting."""
        data = payloads.encode(body)
        await self._services.approvals.decide(self.id, step_id, granted=False, body=data, token=token)


def state_of(run: Run, kind: Any) -> Any:
    return decoder_for(kind)(run.function.state) if run.function and run.function.state else None


def describe_run(run: Run) -> dict[str, Any]:
    described: dict[str, Any] = decode_plain(wire.encode(view(run, outputs_as_json=True)))
    return described


def run_event(log_entry: LogEntry) -> RunEvent:
    event = log_entry.event
    payload = decode_plain(event.payload)
    return RunEvent(
        log_entry.seq,
        format_time(log_entry.time_ns),
        event.type,
        event.step_id,
        event.attempt_number,
        payload,
    )
