"""A workflow that is built step by step, and gives the same definition as a file."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Concatenate, Literal, TypeAlias, TypeVar, Unpack, overload

import msgspec

from dagnats.builder import options as spell
from dagnats.builder.options import (
    Batch,
    Debounce,
    Duration,
    LoopOptions,
    Retry,
    Schema,
    StepOptions,
    Task,
    TaskOptions,
    collecting,
    milliseconds,
)
from dagnats.builder.references import Condition, Step, Value
from dagnats.definition import model as d
from dagnats.definition.parsing import parse_workflow
from dagnats.errors import InvalidInput

if TYPE_CHECKING:
    from dagnats.worker.context import TaskContext

_In = TypeVar("_In")
_Out = TypeVar("_Out")

_Handler: TypeAlias = (
    "Callable[Concatenate[_In, ...], _Out] | Callable[[], _Out] | Callable[[TaskContext], _Out]"
)
# One parent's output is checked against the handler's input. Those of a list are not.
_After: TypeAlias = Step[_In] | Sequence[Step[Any]]
_Items: TypeAlias = Step[Sequence[_In]] | Sequence[Step[Any]]


class Workflow:
    """Each method that adds a step returns it, for other steps' `after`. Give the whole to `Client.register`.

    A duration is seconds, a timedelta, or text such as "1h30m". A step's id is the name of its task, event
    or child workflow, with `-2` and so on after a repeat, unless `id` is given. `retries` is the default of
    every task. A schema is a JSON Schema, or a type to make one of.
    """

    def __init__(
        self,
        name: str,
        *,
        version: str = "",
        timeout: Duration | None = None,
        retries: int | Retry | None = None,
        input_schema: Schema | None = None,
        output_schema: Schema | None = None,
        idempotency_key: str = "",
        sticky: Literal["soft", "hard"] | None = None,
    ) -> None:
        self.name = name
        # As in a file, where null means absent.
        self._document: dict[str, Any] = {
            "version": version,
            "timeout": spell.duration(timeout),
            "default_retry": None if retries is None else spell.retry_policy(retries),
            "input_schema": spell.json_schema(input_schema),
            "output_schema": spell.json_schema(output_schema),
            "idempotency_key": idempotency_key,
            "sticky": sticky,
            "steps": [],
            "cancel_on": [],
            "triggers": [],
        }
        self._ids: set[str] = set()
        self._repeats: dict[str, int] = {}
        self._aux_ids: dict[str, str] = {}  # by task type

    def __repr__(self) -> str:
        return f"Workflow({self.name!r})"

    def definition(self) -> dict[str, Any]:
        """The checked definition, as JSON data. Raises InvalidDefinition with every fault."""
        checked, triggers = parse_workflow({"name": self.name, **self._document})
        document: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(checked))
        if triggers:
            document["triggers"] = msgspec.to_builtins(triggers)
        return document

    def input(self, path: str) -> Value:
        """A value in the run's input, to give as `equals`."""
        return Value(None, path)

    # Steps that a worker runs

    @overload
    def step(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        after: _After[_In] = (),
        **options: Unpack[TaskOptions],
    ) -> Step[_Out]: ...

    @overload
    def step(
        self, task: "_Handler[_In, _Out]", *, after: _After[_In] = (), **options: Unpack[TaskOptions]
    ) -> Step[_Out]: ...

    @overload
    def step(self, task: str, *, after: _After[Any] = (), **options: Unpack[TaskOptions]) -> Step[Any]: ...

    def step(self, task: Task, *, after: _After[Any] = (), **options: Unpack[TaskOptions]) -> Step[Any]:
        """One task. Its input is the run's, its one parent's output, or its parents' outputs by id."""
        return self._add_task(d.NORMAL, task, after, options)

    @overload
    def agent(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        after: _After[_In] = (),
        **options: Unpack[TaskOptions],
    ) -> Step[_Out]: ...

    @overload
    def agent(
        self, task: "_Handler[_In, _Out]", *, after: _After[_In] = (), **options: Unpack[TaskOptions]
    ) -> Step[_Out]: ...

    @overload
    def agent(self, task: str, *, after: _After[Any] = (), **options: Unpack[TaskOptions]) -> Step[Any]: ...

    def agent(self, task: Task, *, after: _After[Any] = (), **options: Unpack[TaskOptions]) -> Step[Any]:
        """As `step`, but shown as an agent's work."""
        return self._add_task(d.AGENT, task, after, options)

    @overload
    def agent_loop(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        after: _After[_In] = (),
        **options: Unpack[LoopOptions],
    ) -> Step[_Out]: ...

    @overload
    def agent_loop(
        self, task: "_Handler[_In, _Out]", *, after: _After[_In] = (), **options: Unpack[LoopOptions]
    ) -> Step[_Out]: ...

    @overload
    def agent_loop(
        self, task: str, *, after: _After[Any] = (), **options: Unpack[LoopOptions]
    ) -> Step[Any]: ...

    def agent_loop(
        self,
        task: Task,
        *,
        after: _After[Any] = (),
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
        return self._add_task(d.AGENT_LOOP, task, after, options, config)

    @overload
    def map(
        self,
        task: "_Handler[_In, Awaitable[_Out]]",
        *,
        over: _Items[_In] | None = None,
        max_items: int | None = None,
        **options: Unpack[TaskOptions],
    ) -> Step[list[_Out]]: ...

    @overload
    def map(
        self,
        task: "_Handler[_In, _Out]",
        *,
        over: _Items[_In] | None = None,
        max_items: int | None = None,
        **options: Unpack[TaskOptions],
    ) -> Step[list[_Out]]: ...

    @overload
    def map(
        self,
        task: str,
        *,
        over: _After[Any] | None = None,
        max_items: int | None = None,
        **options: Unpack[TaskOptions],
    ) -> Step[list[Any]]: ...

    def map(
        self,
        task: Task,
        *,
        over: _After[Any] | None = None,
        max_items: int | None = None,
        **options: Unpack[TaskOptions],
    ) -> Step[list[Any]]:
        """One task for each item of the output of `over`, or else of the run's input."""
        config = None if max_items is None else {"max_items": max_items}
        return self._add_task(d.MAP, task, over or (), options, config)

    def planner(
        self,
        task: "_Handler[_In, object] | str",
        *,
        after: _After[_In] = (),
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
        return self._add_task(d.PLANNER, task, after, options, config)

    # Steps that need no worker

    @overload
    def sleep(
        self,
        duration: Duration | None = None,
        *,
        cron: str = "",
        until_input_path: str = "",
        after: Step[_In],
        **options: Unpack[StepOptions],
    ) -> Step[_In]: ...

    @overload
    def sleep(
        self,
        duration: Duration | None = None,
        *,
        cron: str = "",
        until_input_path: str = "",
        after: Sequence[Step[Any]] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]: ...

    def sleep(
        self,
        duration: Duration | None = None,
        *,
        cron: str = "",
        until_input_path: str = "",
        after: _After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]:
        """Pass the input on after `duration`, at the next time of `cron` (UTC), or at a time in the input."""
        config = {"duration": spell.duration(duration), "cron": cron, "until_input_path": until_input_path}
        return self._add_engine_step(d.SLEEP, d.SLEEP, after, options, config)

    def wait_for_event(
        self,
        event: str,
        *,
        where: str,
        equals: Value,
        timeout: Duration,
        lookback: Duration | None = None,
        after: _After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]:
        """Give the first event whose value at the dot-path `where` is `equals`, or `{"timeout": true}`."""
        config = {
            "event": event,
            "match": self._match(where, equals),
            "timeout": spell.duration(timeout),
            "lookback": spell.duration(lookback),
        }
        return self._add_engine_step(d.WAIT_FOR_EVENT, event, after, options, config)

    def approval(
        self,
        subject: str,
        *,
        timeout: Duration,
        description: str = "",
        metadata: Mapping[str, str] | None = None,
        after: _After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]:
        """Wait for a person's decision, and give its body. The request is announced on the NATS `subject`."""
        config = {
            "subject": subject,
            "timeout": spell.duration(timeout),
            "description": description,
            "metadata": spell.plain(metadata),
        }
        return self._add_engine_step(d.APPROVAL, d.APPROVAL, after, options, config)

    def sub_workflow(
        self,
        workflow: "Workflow | str",
        *,
        detach: bool = False,
        after: _After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]:
        """Run another workflow, which must be registered too, and give its output unless it is detached."""
        name = workflow.name if isinstance(workflow, Workflow) else workflow
        return self._add_engine_step(
            d.SUB_WORKFLOW, name, after, options, {"workflow": name, "detach": detach}
        )

    def respond(
        self,
        *,
        status: int | None = None,
        headers: Mapping[str, str] | None = None,
        body_from: str = "",
        content_type: str = "",
        after: _After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]:
        """Answer the HTTP request that started the run, with the parent's output or a part of it."""
        config = {
            "status": status,
            "headers": spell.plain(headers),
            "body_from": body_from,
            "content_type": content_type,
        }
        return self._add_engine_step(d.RESPOND, d.RESPOND, after, options, config)

    # Limits on runs. Each `key` is a dot-path into the run's input.

    def concurrency(
        self, *, max_runs: int | None = None, key: str = "", max_steps: int | None = None
    ) -> None:
        """At most `max_runs` runs at once, for each value of `key`, and `max_steps` steps in each run."""
        self._document["concurrency"] = {"max_runs": max_runs, "key": key, "max_steps": max_steps}

    def priority(self, key: str, rules: Mapping[str, int], *, default_offset: int = 0) -> None:
        """A run that waits under `max_runs` counts as older by the seconds that `rules` gives its key."""
        self._document["priority"] = {
            "key": key,
            "rules": spell.plain(rules),
            "default_offset": default_offset,
        }

    def singleton(self, mode: Literal["skip", "cancel"], *, key: str = "") -> None:
        """One run at a time for each value of `key`: a new run is skipped, or cancels the one under way."""
        self._document["singleton"] = {"mode": mode, "key": key}

    def cancel_on(self, event: str, *, where: str = "", equals: Value | None = None) -> None:
        """Cancel a run on `event`: on any, or on one whose value at the dot-path `where` is `equals`."""
        match = self._match(where, equals) if where or equals is not None else None
        self._document["cancel_on"].append({"event": event, "match": match})

    # Triggers. An id is unique in the deployment, and by default the workflow's name and the kind.

    def on_cron(self, expression: str, *, timezone: str = "", backfill: bool = False, id: str = "") -> None:
        """Start a run at each tick. With `backfill`, also for the ticks that an outage missed."""
        self._add_trigger("cron", id, {"expression": expression, "timezone": timezone, "backfill": backfill})

    def on_subject(self, subject: str, *, collect: Debounce | Batch | None = None, id: str = "") -> None:
        """Start a run for each message on a NATS subject. Under `event.` none is missed."""
        self._add_trigger("subject", id, {"subject": subject}, collect)

    def on_webhook(
        self, path: str, *, secret: str = "", collect: Debounce | Batch | None = None, id: str = ""
    ) -> None:
        """Start a run for each POST to a path under /hooks/."""
        self._add_trigger("webhook", id, {"path": path, "secret": secret}, collect)

    def on_http(
        self,
        path: str,
        *,
        method: str = "POST",
        timeout: Duration | None = None,
        max_body_bytes: int | None = None,
        secret: str = "",
        idempotency_header: str = "",
        id: str = "",
    ) -> None:
        """Start a run for each request to a path under /api/, and answer with its `respond` step."""
        fields = {
            "path": path,
            "method": method,
            "timeout_ms": milliseconds(timeout),
            "max_body_bytes": max_body_bytes,
            "secret": secret,
            "idempotency_header": idempotency_header,
        }
        self._add_trigger("http", id, fields)

    def _add_trigger(
        self, kind: str, id: str, fields: Mapping[str, object], collect: Debounce | Batch | None = None
    ) -> None:
        triggers = self._document["triggers"]
        number = 1 + sum(kind in each for each in triggers)
        default_id = f"{self.name}-{kind}" + (f"-{number}" if number > 1 else "")
        triggers.append({"id": id or default_id, kind: fields, **collecting(collect)})

    def _add_task(
        self,
        kind: str,
        task: Task,
        after: _After[Any],
        options: TaskOptions,
        config: Mapping[str, object] | None = None,
    ) -> Step[Any]:
        spell.require_known(options, TaskOptions.__optional_keys__)
        name = spell.task_type(task)
        fields = spell.task_fields(options, self._document["default_retry"])
        return self._add(name, after, options, {"type": kind, "task": name, "config": config, **fields})

    def _add_engine_step(
        self, kind: str, name: str, after: _After[Any], options: StepOptions, config: Mapping[str, object]
    ) -> Step[Any]:
        spell.require_known(options, StepOptions.__optional_keys__)
        return self._add(name, after, options, {"type": kind, "config": config})

    def _add(self, name: str, after: _After[Any], options: StepOptions, step: dict[str, object]) -> Step[Any]:
        parents = after if isinstance(after, Sequence) and not isinstance(after, str) else [after]
        step["depends_on"] = [self._id_of(parent) for parent in parents]
        step["skip_if"] = self._skip_if(options.get("skip_if"))
        step_id = step["id"] = options.get("id") or self._free_id(name)
        self._ids.add(step_id)
        self._document["steps"].append(step)
        step["on_failure"] = self._aux_id(options.get("on_failure"))
        step["compensate"] = self._aux_id(options.get("compensate"))
        return Step(step_id, self)

    def _free_id(self, name: str) -> str:
        step_id = name
        while step_id in self._ids:
            self._repeats[name] = self._repeats.get(name, 1) + 1
            step_id = f"{name}-{self._repeats[name]}"
        return step_id

    def _id_of(self, step: object) -> str:
        if not isinstance(step, Step):
            raise TypeError(f"expected a step, as returned by Workflow.step and the like, not {step!r}")
        if step._workflow is not self:
            raise InvalidInput(f"the step {step.id} belongs to {step._workflow!r}, not to {self!r}")
        return step.id

    def _aux_id(self, handler: Task | Step[Any] | None) -> str | None:
        """All steps that name one task as `on_failure` or `compensate` share a step for it."""
        if handler is None:
            return None
        if isinstance(handler, Step):
            return self._id_of(handler)
        name = spell.task_type(handler)
        if name not in self._aux_ids:
            self._aux_ids[name] = self.step(name).id
        return self._aux_ids[name]

    def _skip_if(self, condition: Condition | None) -> dict[str, object] | None:
        if condition is None:
            return None
        if not isinstance(condition, Condition) or condition.subject.step is None:
            raise TypeError(
                'skip_if takes a comparison of a parent\'s output, such as parent.output("kg") == 0'
            )
        if "." in condition.subject.path:
            raise InvalidInput(f"skip_if compares a top-level key, not the path {condition.subject.path!r}")
        step_id = self._id_of(condition.subject.step)
        return {
            "step_id": step_id,
            "field": condition.subject.path,
            "op": condition.op,
            "value": condition.value,
        }

    def _match(self, where: str, equals: Value | None) -> dict[str, object]:
        if not isinstance(equals, Value):
            raise TypeError('equals takes a value such as flow.input("id") or step.output("id")')
        source = "input" if equals.step is None else f"step.{self._id_of(equals.step)}.output"
        return {"left": where, "op": "eq", "right": f"{source}.{equals.path}"}
