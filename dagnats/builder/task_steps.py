"""The methods that add steps for workers. Their overloads let a type checker follow the data."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Concatenate, Literal, TypeAlias, TypeVar, Unpack, overload

from dagnats.builder import options as spell
from dagnats.builder.base import BaseWorkflow
from dagnats.builder.constants import ABSENT
from dagnats.builder.options import Duration, LoopOptions, MapOptions, Task, TaskOptions
from dagnats.builder.references import Constant, First, NotStep, Step, Value, as_value
from dagnats.definition import model as d
from dagnats.errors import InvalidInput

if TYPE_CHECKING:
    from dagnats.worker.context import TaskContext

_In = TypeVar("_In")
_Out = TypeVar("_Out")

_Handler: TypeAlias = (
    "Callable[Concatenate[_In, ...], _Out] | Callable[[], _Out] | Callable[[TaskContext], _Out]"
)
# A step's output is checked against the handler's input. Lists, other sources and constants are not.
After: TypeAlias = Step[_In] | Sequence[Step[Any]]
_Input: TypeAlias = Step[_In] | NotStep | None
_Items: TypeAlias = Step[Sequence[_In]] | Value | Sequence[object] | None

_ONLY_FOR_TASKS = {"retries", "group", "max_task_concurrency", "rate_limit", "required_capabilities"}


class TaskSteps(BaseWorkflow):
    """The base of `Workflow`."""

    @overload
    def step(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        after: After[_In] = (),
        **options: Unpack[TaskOptions],
    ) -> Step[_Out]: ...

    @overload
    def step(
        self, task: "_Handler[_In, _Out]", *, after: After[_In] = (), **options: Unpack[TaskOptions]
    ) -> Step[_Out]: ...

    @overload
    def step(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        input: _Input[_In],
        after: After[Any] = (),
        **options: Unpack[TaskOptions],
    ) -> Step[_Out]: ...

    @overload
    def step(
        self,
        task: "_Handler[_In, _Out]",
        *,
        input: _Input[_In],
        after: After[Any] = (),
        **options: Unpack[TaskOptions],
    ) -> Step[_Out]: ...

    @overload
    def step(
        self, task: str, *, input: object = ..., after: After[Any] = (), **options: Unpack[TaskOptions]
    ) -> Step[Any]: ...

    def step(
        self, task: Task, *, input: object = ABSENT, after: After[Any] = (), **options: Unpack[TaskOptions]
    ) -> Step[Any]:
        """One task. Without `input` it gets the run's, its one parent's output, or its parents' by id."""
        return self._add_task(d.NORMAL, task, after, input, options)

    @overload
    def agent(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        after: After[_In] = (),
        **options: Unpack[TaskOptions],
    ) -> Step[_Out]: ...

    @overload
    def agent(
        self, task: "_Handler[_In, _Out]", *, after: After[_In] = (), **options: Unpack[TaskOptions]
    ) -> Step[_Out]: ...

    @overload
    def agent(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        input: _Input[_In],
        after: After[Any] = (),
        **options: Unpack[TaskOptions],
    ) -> Step[_Out]: ...

    @overload
    def agent(
        self,
        task: "_Handler[_In, _Out]",
        *,
        input: _Input[_In],
        after: After[Any] = (),
        **options: Unpack[TaskOptions],
    ) -> Step[_Out]: ...

    @overload
    def agent(
        self, task: str, *, input: object = ..., after: After[Any] = (), **options: Unpack[TaskOptions]
    ) -> Step[Any]: ...

    def agent(
        self, task: Task, *, input: object = ABSENT, after: After[Any] = (), **options: Unpack[TaskOptions]
    ) -> Step[Any]:
        """As `step`, but shown as an agent's work."""
        return self._add_task(d.AGENT, task, after, input, options)

    @overload
    def agent_loop(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        after: After[_In] = (),
        **options: Unpack[LoopOptions],
    ) -> Step[_Out]: ...

    @overload
    def agent_loop(
        self, task: "_Handler[_In, _Out]", *, after: After[_In] = (), **options: Unpack[LoopOptions]
    ) -> Step[_Out]: ...

    @overload
    def agent_loop(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        input: _Input[_In],
        after: After[Any] = (),
        **options: Unpack[LoopOptions],
    ) -> Step[_Out]: ...

    @overload
    def agent_loop(
        self,
        task: "_Handler[_In, _Out]",
        *,
        input: _Input[_In],
        after: After[Any] = (),
        **options: Unpack[LoopOptions],
    ) -> Step[_Out]: ...

    @overload
    def agent_loop(
        self, task: str, *, input: object = ..., after: After[Any] = (), **options: Unpack[LoopOptions]
    ) -> Step[Any]: ...

    def agent_loop(
        self,
        task: Task,
        *,
        input: object = ABSENT,
        after: After[Any] = (),
        max_iterations: int,
        max_duration: Duration | None = None,
        loop_delay: Duration | None = None,
        **options: Unpack[TaskOptions],
    ) -> Step[Any]:
        """A task that runs again each time its handler calls `ctx.continue_loop`."""
        config = {
            "max_iterations": max_iterations,
            "max_duration": spell.duration(max_duration),
            "loop_delay": spell.duration(loop_delay),
        }
        return self._add_task(d.AGENT_LOOP, task, after, input, options, config)

    @overload
    def map(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        over: _Items[_In] = None,
        after: After[Any] = (),
        errors: Literal["fail"] = "fail",
        **options: Unpack[MapOptions],
    ) -> Step[list[_Out]]: ...

    @overload
    def map(
        self,
        task: "_Handler[_In, _Out]",
        *,
        over: _Items[_In] = None,
        after: After[Any] = (),
        errors: Literal["fail"] = "fail",
        **options: Unpack[MapOptions],
    ) -> Step[list[_Out]]: ...

    @overload
    def map(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        input: _Input[_In],
        over: _Items[Any] = None,
        after: After[Any] = (),
        errors: Literal["fail"] = "fail",
        **options: Unpack[MapOptions],
    ) -> Step[list[_Out]]: ...

    @overload
    def map(
        self,
        task: "_Handler[_In, _Out]",
        *,
        input: _Input[_In],
        over: _Items[Any] = None,
        after: After[Any] = (),
        errors: Literal["fail"] = "fail",
        **options: Unpack[MapOptions],
    ) -> Step[list[_Out]]: ...

    @overload
    def map(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        over: _Items[_In] = None,
        after: After[Any] = (),
        errors: Literal["collect"],
        **options: Unpack[MapOptions],
    ) -> Step[list[dict[str, _Out | str]]]: ...

    @overload
    def map(
        self,
        task: "_Handler[_In, _Out]",
        *,
        over: _Items[_In] = None,
        after: After[Any] = (),
        errors: Literal["collect"],
        **options: Unpack[MapOptions],
    ) -> Step[list[dict[str, _Out | str]]]: ...

    @overload
    def map(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        input: _Input[_In],
        over: _Items[Any] = None,
        after: After[Any] = (),
        errors: Literal["collect"],
        **options: Unpack[MapOptions],
    ) -> Step[list[dict[str, _Out | str]]]: ...

    @overload
    def map(
        self,
        task: "_Handler[_In, _Out]",
        *,
        input: _Input[_In],
        over: _Items[Any] = None,
        after: After[Any] = (),
        errors: Literal["collect"],
        **options: Unpack[MapOptions],
    ) -> Step[list[dict[str, _Out | str]]]: ...

    @overload
    def map(
        self,
        task: "str | BaseWorkflow",
        *,
        input: object = ...,
        over: _Items[Any] | Step[Any] = None,
        after: After[Any] = (),
        errors: Literal["fail", "collect"] = "fail",
        **options: Unpack[MapOptions],
    ) -> Step[list[Any]]: ...

    def map(
        self,
        task: "Task | BaseWorkflow",
        *,
        input: object = ABSENT,
        over: object = None,
        after: After[Any] = (),
        errors: Literal["fail", "collect"] = "fail",
        max_items: int | None = None,
        concurrency: int | None = None,
        **options: Unpack[TaskOptions],
    ) -> Step[list[Any]]:
        """A task, or a run of a `Workflow`, for each item of `over`, or else of the default input.

        `input` is each item's, and can name `flow.item()`. With `errors="collect"` a failed item stops
        nothing, and each entry of the output is `{"output": ...}` or `{"error": "..."}`.
        """
        if errors not in ("fail", d.COLLECT):
            raise InvalidInput(f'errors is "fail" or "collect", not {errors!r}')
        config: dict[str, object] = {
            "max_items": max_items,
            "errors": None if errors == "fail" else errors,
            "concurrency": concurrency,
        }
        parents: object = after
        # Alone, an empty list has always meant no parents. Otherwise it is a constant like any other list.
        is_alone = (
            input is ABSENT and errors == "fail" and not (concurrency or isinstance(task, BaseWorkflow))
        )
        if not after and _is_parents(over) and (over or is_alone):
            parents = over
        elif over is not None:
            config["items"] = self._steps.writer.source(_array(over))
        return self._add_task(d.MAP, task, parents, input, options, config)

    @overload
    def planner(
        self,
        task: "_Handler[_In, object] | str",
        *,
        after: After[_In] = (),
        max_steps: int,
        max_depth: int | None = None,
        allowed_tasks: Sequence[Task] | None = None,
        **options: Unpack[TaskOptions],
    ) -> Step[Any]: ...

    @overload
    def planner(
        self,
        task: "_Handler[_In, object] | str",
        *,
        input: _Input[_In],
        after: After[Any] = (),
        max_steps: int,
        max_depth: int | None = None,
        allowed_tasks: Sequence[Task] | None = None,
        **options: Unpack[TaskOptions],
    ) -> Step[Any]: ...

    def planner(
        self,
        task: Task,
        *,
        input: object = ABSENT,
        after: After[Any] = (),
        max_steps: int,
        max_depth: int | None = None,
        allowed_tasks: Sequence[Task] | None = None,
        **options: Unpack[TaskOptions],
    ) -> Step[Any]:
        """A task that returns `{"steps": [...]}`. Those run next, and the step has their output."""
        if allowed_tasks is not None and (isinstance(allowed_tasks, str) or not allowed_tasks):
            raise InvalidInput("allowed_tasks must be a list of at least one task; leave it out to allow all")
        allowed = allowed_tasks and [spell.task_type(each) for each in allowed_tasks]
        config = {"max_steps": max_steps, "max_depth": max_depth, "allowed_tasks": allowed}
        return self._add_task(d.PLANNER, task, after, input, options, config)

    def _add_task(
        self,
        kind: str,
        task: Any,
        after: object,
        input: object,
        options: TaskOptions,
        config: Mapping[str, object] | None = None,
    ) -> Step[Any]:
        spell.require_known(options, TaskOptions.__optional_keys__)
        options = spell.with_defaults(task, options)
        fields = {"type": kind, "config": config, **spell.task_fields(options, self._default_retry)}
        if kind == d.MAP and isinstance(task, BaseWorkflow):
            if for_tasks := options.keys() & _ONLY_FOR_TASKS:
                raise TypeError(f"{min(for_tasks)} is for tasks: give it to the steps of {task!r}")
            name = task.name
            fields["config"] = {**(config or {}), "workflow": name}
        else:
            name = fields["task"] = spell.task_type(task)
        return self._steps.add(name, fields, after, input, options)


def _is_parents(over: object) -> bool:
    """These are written as `depends_on` and not as `items`, so existing workflows keep their revisions."""
    if isinstance(over, Sequence) and not isinstance(over, str):
        return all(isinstance(each, Step) for each in over)
    return isinstance(over, Step)


def _array(over: object) -> Value:
    if isinstance(over, Sequence) and not isinstance(over, str | bytes):
        over = over[0] if len(over) == 1 and isinstance(over[0], Step) else list(over)
    value = as_value(over)
    if not isinstance(value, Constant):
        return value
    if not isinstance(value.data, list):
        raise TypeError(f"expected a step, a source or a list to map over, not {over!r}")
    return First(value)
