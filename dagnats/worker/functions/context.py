"""What a workflow function can do. Each call that waits is a step of its run."""

import asyncio
import hashlib
import logging
import random
import uuid
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, NoReturn, TypeVar, Unpack, cast, overload

from dagnats.builder import options as spell
from dagnats.builder.base import BaseWorkflow
from dagnats.builder.constants import ABSENT
from dagnats.builder.function import WorkflowFunction
from dagnats.builder.options import CallOptions, Duration, Retry, TaskOptions
from dagnats.definition import model
from dagnats.definition.labels import LabelValue, checked
from dagnats.errors import InvalidInput, TooLarge
from dagnats.protocol import functions, names
from dagnats.protocol.annotations import result_type
from dagnats.protocol.codec import Decoder, decoder_for, encode_value
from dagnats.worker.context import RunLogger
from dagnats.worker.functions import definitions
from dagnats.worker.functions.callables import digest, invocation_of
from dagnats.worker.functions.execution import Execution, Restarted
from dagnats.worker.functions.history import RunLogs

_T = TypeVar("_T")
_In = TypeVar("_In")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_decode_any = decoder_for(Any)


class WorkflowContext:
    """Passed to a workflow function. Outside `run`, the function must do the same on every replay.

    A duration is seconds, a timedelta, or text such as "1h30m". A step that fails raises `StepFailed`.
    """

    def __init__(
        self,
        execution: Execution,
        workflow: BaseWorkflow,
        run_id: str,
        logs: RunLogs,
        log_fields: Callable[[], dict[str, object]],
        resources: Any = None,
    ) -> None:
        self._resources = resources
        self._execution, self._workflow, self._run_id = execution, workflow, run_id
        self._logs, self._log_fields = logs, log_fields
        self._random: random.Random | None = None
        self._uuids = 0

    @property
    def run_id(self) -> str:
        return self._run_id

    @property
    def workflow(self) -> str:
        return self._workflow.name

    @property
    def resources(self) -> Any:
        """What the worker's lifespan has yielded, or None. It is for use inside steps."""
        return self._resources

    # Steps

    @overload
    async def run(
        self,
        fn: Callable[..., Awaitable[_T]],
        /,
        *args: Any,
        name: str = "",
        retries: int | Retry | None = None,
        timeout: Duration | None = None,
    ) -> _T: ...

    @overload
    async def run(
        self,
        fn: Callable[..., _T],
        /,
        *args: Any,
        name: str = "",
        retries: int | Retry | None = None,
        timeout: Duration | None = None,
    ) -> _T: ...

    async def run(
        self,
        fn: Callable[..., Any],
        /,
        *args: Any,
        name: str = "",
        retries: int | Retry | None = None,
        timeout: Duration | None = None,
    ) -> Any:
        """Call `fn` in this process, store its result, and give that as its return annotation decodes it."""
        execution = self._execution
        if execution.refuses_to_unwind:
            await asyncio.Future()
        execution.require_open()
        invocation = invocation_of(fn, args)
        step_name = definitions.step_name(name or definitions.name_of(invocation.function))
        definition = None
        if defaults := spell.with_defaults(invocation.function, {}):
            retries = defaults.get("retries") if retries is None else retries
            timeout = defaults.get("timeout") if timeout is None else timeout
        if retries is not None or timeout is not None:
            definition = definitions.inline(retries, timeout, self._workflow._default_retry)
        keywords = (
            [each for pair in sorted(invocation.keywords.items()) for each in pair]
            if invocation.keywords
            else ()
        )
        step = execution.claim("", step_name, "" if name else digest(*invocation.arguments, *keywords))
        step.invocation, step.decode, step.definition = invocation, invocation.signature.decode, definition
        return await execution.outcome_of(step)

    @overload
    async def call(
        self,
        task: spell.Task,
        input: object = ...,
        *,
        name: str = "",
        type: type[_T],
        **options: Unpack[CallOptions],
    ) -> _T: ...

    @overload
    async def call(
        self,
        task: Callable[..., Awaitable[_T]],
        input: object = ...,
        *,
        name: str = "",
        **options: Unpack[CallOptions],
    ) -> _T: ...

    @overload
    async def call(
        self, task: Callable[..., _T], input: object = ..., *, name: str = "", **options: Unpack[CallOptions]
    ) -> _T: ...

    @overload
    async def call(
        self,
        task: spell.Task,
        input: object = ...,
        *,
        name: str = "",
        type: Any = ...,
        **options: Unpack[CallOptions],
    ) -> Any: ...

    async def call(
        self,
        task: spell.Task,
        input: object = ABSENT,
        *,
        name: str = "",
        type: Any = ABSENT,
        **options: Unpack[CallOptions],
    ) -> Any:
        """Queue a task for any worker. Its output is decoded as `type`, or by the handler's annotation."""
        spell.require_known(options, CallOptions.__optional_keys__)
        if isinstance(task, BaseWorkflow):
            raise TypeError(f"{task!r} is a workflow: start it with ctx.child")
        if type is ABSENT:
            type = Any if isinstance(task, str) else result_type(task)
        definition = definitions.task(
            spell.task_type(task),
            spell.with_defaults(task, cast(TaskOptions, options)),
            self._workflow._default_retry,
        )
        return await self._step(
            definition, name or definition.task, input, decoder_for(type), compare=not name
        )

    @overload
    async def child(self, workflow: WorkflowFunction[_In, _T], input: _In = ..., *, name: str = "") -> _T: ...

    @overload
    async def child(
        self, workflow: BaseWorkflow | str, input: object = ..., *, name: str = "", type: type[_T]
    ) -> _T: ...

    @overload
    async def child(
        self,
        workflow: BaseWorkflow | str,
        input: object = ...,
        *,
        name: str = "",
        type: Any = ...,
        detach: bool = False,
    ) -> Any: ...

    async def child(
        self,
        workflow: BaseWorkflow | str,
        input: object = ABSENT,
        *,
        name: str = "",
        type: Any = ABSENT,
        detach: bool = False,
    ) -> Any:
        """Run another workflow, and give its output. A detached one gives `{"child_run_id": ...}` at once."""
        if type is ABSENT:
            type = (
                result_type(workflow._function)
                if isinstance(workflow, WorkflowFunction) and not detach
                else Any
            )
        child_name = workflow.name if isinstance(workflow, BaseWorkflow) else workflow
        definition = definitions.child(child_name, detach)
        return await self._step(definition, name or child_name, input, decoder_for(type), compare=not name)

    async def sleep(self, duration: Duration | None = None, *, until: datetime | None = None) -> None:
        """Wait for at most 365 days. A time that has passed is no error."""
        if (duration is None) == (until is None):
            raise InvalidInput("ctx.sleep takes a duration or until, and not both")
        until_ns = 0
        if until is not None:
            if until.tzinfo is None:
                raise InvalidInput("until needs a time zone")
            duration, until_ns = until - self.now(), max((until - _EPOCH) // _MICROSECOND * 1000, 1)
        assert duration is not None
        await self._step(definitions.sleep(duration), model.SLEEP, ABSENT, _decode_any, until_ns=until_ns)

    @overload
    async def wait_for_event(
        self,
        name: str,
        *,
        where: str = "",
        equals: object = ...,
        timeout: Duration | None = None,
        lookback: Duration | None = None,
        type: type[_T],
    ) -> _T: ...

    @overload
    async def wait_for_event(
        self,
        name: str,
        *,
        where: str = "",
        equals: object = ...,
        timeout: Duration | None = None,
        lookback: Duration | None = None,
        type: Any = ...,
    ) -> Any: ...

    async def wait_for_event(
        self,
        name: str,
        *,
        where: str = "",
        equals: object = ABSENT,
        timeout: Duration | None = None,
        lookback: Duration | None = None,
        type: Any = Any,
    ) -> Any:
        """The first event whose value at the dot-path `where` is `equals`. Raises TimeoutError."""
        if bool(where) == (equals is ABSENT):
            raise InvalidInput("ctx.wait_for_event takes where and equals together, or neither")
        return await self._step(
            definitions.wait(name, where, timeout, lookback), name, equals, decoder_for(type)
        )

    async def approval(
        self, name: str, *, show: object = ABSENT, timeout: Duration = "7d", description: str = ""
    ) -> Any:
        """Wait for a person's decision, and give its body. Raises Rejected or TimeoutError."""
        return await self._step(definitions.approval(timeout, description), name, show, _decode_any)

    @overload
    async def receive(self, topic: str, *, type: type[_T], timeout: Duration | None = None) -> _T: ...

    @overload
    async def receive(self, topic: str, *, type: Any = ..., timeout: Duration | None = None) -> Any: ...

    async def receive(self, topic: str, *, type: Any = Any, timeout: Duration | None = None) -> Any:
        """The next message that was sent to this run on `topic`. Raises TimeoutError."""
        return await self._step(definitions.receive(topic, timeout), topic, ABSENT, decoder_for(type))

    # The rest

    async def set_state(self, value: object) -> None:
        """Set what readers of the run see as its `state`. It is stored before the next step begins."""
        await self._enter()
        self._execution.state = self._encode(value, "the state")

    async def label(self, /, **labels: LabelValue) -> None:
        """Set labels of the run. They are stored before the next step begins, and not again on a replay."""
        await self._enter()
        self._execution.label(checked(labels))

    async def patched(self, id: str) -> bool:
        """False while replaying a history that passed here without this patch, and otherwise true."""
        await self._enter()
        return self._execution.is_patched(names.require_name(id, "patch id"))

    async def stream(self, value: object) -> None:
        """Send live output, except on a replay."""
        await self._enter()
        data = self._encode(value, "the chunk")
        if not self._execution.is_replaying:
            self._execution.chunks.append(data)

    def restart(self, input: object = None) -> NoReturn:
        """Leave the function, and begin it anew with no steps to replay. The run keeps its messages."""
        self._execution.require_open()
        raise Restarted(self._encode_input(input, "the input"))

    def now(self) -> datetime:
        """The time of the last outcome that the function was handed, or of its start."""
        self._execution.require_open()
        return _EPOCH + self._execution.now_ns // 1000 * _MICROSECOND

    @property
    def random(self) -> random.Random:
        """It gives the same numbers on every replay, so it is not for secrets."""
        self._execution.require_open()
        self._random = self._random or random.Random(f"{self._run_id}.{self._execution.generation}")
        return self._random

    def uuid(self) -> uuid.UUID:
        """The same on every replay, and never twice in a run. It derives from the run's id."""
        self._execution.require_open()
        self._uuids += 1
        seed = f"{self._run_id}.{self._execution.generation}.{self._uuids}"
        return uuid.UUID(bytes=hashlib.sha256(seed.encode()).digest()[:16], version=4)

    @property
    def logger(self) -> "logging.LoggerAdapter[logging.Logger]":
        """Its lines name the run. It is silent on a replay."""
        logger = logging.getLogger(f"dagnats.task.{functions.task_type(self.workflow)}")
        return _FunctionLogger(logger, self._log_fields(), self._execution)

    async def _enter(self) -> None:
        if self._execution.refuses_to_unwind:
            await asyncio.Future()
        self._execution.require_open()

    async def _step(
        self,
        definition: model.Step,
        name: str,
        input: object,
        decode: Decoder,
        *,
        compare: bool = True,
        until_ns: int = 0,
    ) -> Any:
        await self._enter()
        data = b"" if input is ABSENT else self._encode_input(input, f"the input of the step {name}")
        step = self._execution.claim(
            definition.type, definitions.step_name(name), digest(input) if compare and data else ""
        )
        step.definition, step.input, step.decode, step.until_ns = definition, data, decode, until_ns
        return await self._execution.outcome_of(step)

    def _encode(self, value: object, what: str) -> bytes:
        data = encode_value(value)
        if len(data) > (most := self._logs.max_bytes):
            raise TooLarge(f"{what} is too large: {len(data)} bytes, and NATS allows {most}")
        return data

    def _encode_input(self, value: object, what: str) -> bytes:
        data = encode_value(value)
        self._logs.needs_storing(what, len(data))  # or it raises
        return data


class _FunctionLogger(RunLogger):
    def __init__(self, logger: logging.Logger, fields: Mapping[str, object], execution: Execution) -> None:
        super().__init__(logger, fields)
        self._execution = execution

    def isEnabledFor(self, level: int) -> bool:
        return not self._execution.is_replaying and super().isEnabledFor(level)
