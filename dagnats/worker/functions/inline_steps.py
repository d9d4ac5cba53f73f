"""The steps of `ctx.run`. They run as tasks do, but come from a function and not from a queue."""

import sys
from collections.abc import Callable
from typing import Any, Protocol, cast

from msgspec import structs

from dagnats.errors import InvalidInput
from dagnats.protocol import wire
from dagnats.protocol.times import MILLISECOND
from dagnats.store.tasks.failures import failure
from dagnats.worker.context import TaskContext
from dagnats.worker.functions.steps import CalledStep
from dagnats.worker.handler import Handler
from dagnats.worker.runner import Runner
from dagnats.worker.transport import AssignedTask

_THREADS_MAX = 256  # or the function's concurrency, if that is more


class AssignedTurn(AssignedTask, Protocol):
    """The task of a function. `TaskDelivery` says what each method does."""

    is_repeat: bool
    lost_deliveries: int

    def begin_silently(self) -> None: ...
    def for_step(self, task: wire.Task) -> AssignedTask: ...
    def release_turn(self, lost_deliveries: int = 0) -> None: ...
    def ack_without_result(self) -> None: ...


class InlineTask:
    """Implements `AssignedTask`. `on_ended` gets it once it has a `result`."""

    __slots__ = (
        "_on_ended",
        "is_slow",
        "on_withdrawn",
        "resolved",
        "result",
        "started_ns",
        "step",
        "stored",
        "task",
        "turn",
        "worker_id",
    )

    def __init__(
        self,
        turn: AssignedTurn,
        step: CalledStep,
        generation: int,
        now_ns: int,
        on_ended: "Callable[[InlineTask], None]",
    ) -> None:
        call, run_id = step.call, turn.task.run_id
        self.turn, self._on_ended, self.step, self.started_ns = turn, on_ended, step, now_ns
        self.task = wire.Task(
            f"{run_id}.{call.name}.{generation}-{call.digest}-{call.repeat}",
            run_id,
            call.id,
            step.attempt,
            workflow_name=turn.task.workflow_name,
            timeout_ms=-(-step.definition.timeout // MILLISECOND) if step.definition else 0,
        )
        self.result: bytes | wire.Failure = b""
        self.stored = b""  # the stand-in of a large result
        self.worker_id = turn.worker_id
        self.resolved = self.is_slow = False
        self.on_withdrawn: Callable[[], None] | None = None

    def withdraw(self) -> None:
        self.resolved = True
        if self.on_withdrawn is not None:
            self.on_withdrawn()

    def header(self, name: str) -> str:
        return self.turn.header(name)

    def begin(self) -> None:
        pass

    async def save_checkpoint(self, data: bytes) -> None:
        await self.turn.for_step(self.task).save_checkpoint(data)

    async def load_checkpoint(self) -> bytes | None:
        return await self.turn.for_step(structs.replace(self.task, resumed=True)).load_checkpoint()

    async def label(self, labels: dict[str, str]) -> None:
        await self.turn.label(labels)

    async def send_signal(self, run_id: str, name: str, data: bytes) -> None:
        await self.turn.send_signal(run_id, name, data)

    async def wait_signal(self, name: str) -> bytes:
        return await self.turn.wait_signal(name)

    async def stream(self, data: bytes) -> None:
        task = self.task
        await self.turn.for_step(structs.replace(task, task_id=f"{task.run_id}.{task.step_id}")).stream(data)

    def complete(self, output: bytes) -> None:
        step = self.step
        if step.invocation is not None and step.invocation.signature.is_typed and not self.resolved:
            try:  # now, while that can still be the step's failure
                step.value = step.invocation.signature.decode(output)
            except InvalidInput as error:
                self.fail(
                    failure(
                        f"the result does not fit the function's return type: {error}", wire.NON_RETRIABLE
                    )
                )
        self._end(output)

    def fail(self, reason: wire.Failure) -> None:
        self._end(reason)

    def continue_loop(self, output: bytes) -> None:
        self.fail(
            failure("a step of ctx.run cannot continue a loop: loop in the function", wire.NON_RETRIABLE)
        )

    def pause(self, duration_ms: int) -> None:
        self.fail(
            failure("a step of ctx.run cannot pause: use ctx.sleep in the function", wire.NON_RETRIABLE)
        )

    def requeue(self) -> None:
        self.resolved = True  # its worker stops, and gives up the whole turn

    def _end(self, result: bytes | wire.Failure) -> None:
        if not self.resolved:
            self.resolved, self.result = True, result
            self._on_ended(self)


class InlineRunners:
    def __init__(self, function: Handler, make_runner: Callable[[Handler], Runner]) -> None:
        task_type = function.task_type
        self._async = make_runner(_InlineHandler(_marks_async, task_type, sys.maxsize, ""))
        self._plain = make_runner(
            _InlineHandler(_marks_plain, task_type, max(function.concurrency, _THREADS_MAX), "")
        )
        self.both = self._async, self._plain

    def accept(self, task: InlineTask) -> None:
        assert task.step.invocation is not None
        (self._async if task.step.invocation.signature.is_async else self._plain).accept(task)


class _InlineHandler(Handler):
    def call(self, context: TaskContext) -> Any:
        invocation = cast(InlineTask, context._assignment).step.invocation
        assert invocation is not None
        return invocation(context)


async def _marks_async() -> None:
    pass


def _marks_plain() -> None:
    pass
