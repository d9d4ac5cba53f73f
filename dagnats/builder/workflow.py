"""A workflow that is built step by step, and gives the same definition as a file."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, TypeVar, Unpack, overload

from dagnats.builder import options as spell
from dagnats.builder.base import BaseWorkflow
from dagnats.builder.constants import ABSENT
from dagnats.builder.options import (
    Duration,
    StepOptions,
)
from dagnats.builder.references import First, Predicate, Reference, Step, Value
from dagnats.builder.steps import WhenBlock
from dagnats.builder.task_steps import After, TaskSteps
from dagnats.definition import model as d
from dagnats.definition.sources import FAILURE, ITEM
from dagnats.errors import InvalidInput

_In = TypeVar("_In")


class Workflow(TaskSteps):
    """Each method that adds a step returns it, for other steps' `after`. Give the whole to `Client.register`.

    A duration is seconds, a timedelta, or text such as "1h30m". A step's id is the name of its task, event
    or child workflow, with `-2` and so on after a repeat, unless `id` is given. `retries` is the default of
    every task. A schema is a JSON Schema, or a type to make one of.

    A step's `input` is a source, or a dict of names and sources. A source is a step, `step.output(path)`,
    `flow.input(path)` and the like; any other value is a constant.
    """

    def __repr__(self) -> str:
        return f"Workflow({self.name!r})"

    # Sources and branches

    def item(self, path: str | None = None) -> Value:
        """In a map's `input`: the item, or the value at a dot-path in it."""
        return Reference(ITEM, path)

    def failure(self, path: str | None = None) -> Value:
        """In the `input` of an on_failure or compensate step: what it gets by default, or a part of that."""
        return Reference(FAILURE, path)

    def first(self, *sources: object) -> Value:
        """The first of `sources` that has a value. It joins branches, and a constant is a default."""
        return First(*sources)

    def when(self, condition: Predicate) -> AbstractContextManager[None]:
        """For `with`: the steps that are made inside run only if `condition` holds. Blocks nest."""
        return WhenBlock(self._steps, condition)

    def output(self, source: object) -> None:
        """Set the run's output, in the form of a step's `input`. A step with no output gives None."""
        if "output" in self._document or self._steps.open_blocks:
            raise InvalidInput("a workflow has one output, set outside `when`: join branches with flow.first")
        self._document["output"] = self._steps.output(source)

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
        input: Step[_In],
        after: After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[_In]: ...

    @overload
    def sleep(
        self,
        duration: Duration | None = None,
        *,
        cron: str = "",
        until_input_path: str = "",
        input: object = ...,
        after: After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]: ...

    def sleep(
        self,
        duration: Duration | None = None,
        *,
        cron: str = "",
        until_input_path: str = "",
        input: object = ABSENT,
        after: After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]:
        """Pass the input on after `duration`, at the next time of `cron` (UTC), or at a time in the input."""
        config = {"duration": spell.duration(duration), "cron": cron, "until_input_path": until_input_path}
        return self._add_engine_step(d.SLEEP, d.SLEEP, after, input, options, config)

    def wait_for_event(
        self,
        event: str,
        *,
        where: str,
        equals: Value,
        timeout: Duration,
        lookback: Duration | None = None,
        input: object = ABSENT,
        after: After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]:
        """Give the first event whose value at the dot-path `where` is `equals`, or `{"timeout": true}`."""
        config = {
            "event": event,
            "match": self._steps.writer.match(where, equals),
            "timeout": spell.duration(timeout),
            "lookback": spell.duration(lookback),
        }
        return self._add_engine_step(d.WAIT_FOR_EVENT, event, after, input, options, config)

    def approval(
        self,
        subject: str = "",
        *,
        timeout: Duration,
        description: str = "",
        metadata: Mapping[str, str] | None = None,
        input: object = ABSENT,
        after: After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]:
        """Wait for a person's decision, and give its body.

        Whoever decides is shown `input`. With `subject`, the request is also announced on that NATS subject.
        """
        config = {
            "subject": subject,
            "timeout": spell.duration(timeout),
            "description": description,
            "metadata": spell.plain(metadata),
        }
        return self._add_engine_step(d.APPROVAL, d.APPROVAL, after, input, options, config)

    def sub_workflow(
        self,
        workflow: BaseWorkflow | str,
        *,
        detach: bool = False,
        input: object = ABSENT,
        after: After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]:
        """Run another workflow, which must be registered too, and give its output unless it is detached."""
        name = workflow.name if isinstance(workflow, BaseWorkflow) else workflow
        return self._add_engine_step(
            d.SUB_WORKFLOW, name, after, input, options, {"workflow": name, "detach": detach}
        )

    def respond(
        self,
        *,
        status: int | None = None,
        headers: Mapping[str, str] | None = None,
        body_from: str = "",
        content_type: str = "",
        input: object = ABSENT,
        after: After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]:
        """Answer the HTTP request that started the run, with the parent's output or a part of it."""
        config = {
            "status": status,
            "headers": spell.plain(headers),
            "body_from": body_from,
            "content_type": content_type,
        }
        return self._add_engine_step(d.RESPOND, d.RESPOND, after, input, options, config)

    def _add_engine_step(
        self,
        kind: str,
        name: str,
        after: object,
        input: object,
        options: StepOptions,
        config: Mapping[str, object],
    ) -> Step[Any]:
        spell.require_known(options, StepOptions.__optional_keys__)
        return self._steps.add(name, {"type": kind, "config": config}, after, input, options)
