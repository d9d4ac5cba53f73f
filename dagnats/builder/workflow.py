"""A workflow that is built step by step, and gives the same definition as a file."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, Literal, TypeVar, Unpack, overload

import msgspec

from dagnats.builder import options as spell
from dagnats.builder.constants import ABSENT, json_data
from dagnats.builder.options import (
    Batch,
    Debounce,
    Duration,
    Retry,
    Schema,
    StepOptions,
    collecting,
    milliseconds,
)
from dagnats.builder.references import First, Predicate, Reference, Step, Value
from dagnats.builder.steps import WhenBlock
from dagnats.builder.task_steps import After, TaskSteps
from dagnats.definition import model as d
from dagnats.definition.parsing import parse_workflow
from dagnats.definition.sources import FAILURE, INPUT, ITEM
from dagnats.errors import InvalidDefinition, InvalidInput

_In = TypeVar("_In")


class Workflow(TaskSteps):
    """Each method that adds a step returns it, for other steps' `after`. Give the whole to `Client.register`.

    A duration is seconds, a timedelta, or text such as "1h30m". A step's id is the name of its task, event
    or child workflow, with `-2` and so on after a repeat, unless `id` is given. `retries` is the default of
    every task. A schema is a JSON Schema, or a type to make one of.

    A step's `input` is a source, or a dict of names and sources. A source is a step, `step.output(path)`,
    `flow.input(path)` and the like; any other value is a constant.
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
        super().__init__(name, retries)
        # As in a file, where null means absent.
        self._document: dict[str, Any] = {
            "version": version,
            "timeout": spell.duration(timeout),
            "default_retry": self._default_retry,
            "input_schema": spell.json_schema(input_schema),
            "output_schema": spell.json_schema(output_schema),
            "idempotency_key": idempotency_key,
            "sticky": sticky,
            "steps": self._steps.written,
            "cancel_on": [],
            "triggers": [],
        }

    def __repr__(self) -> str:
        return f"Workflow({self.name!r})"

    def definition(self) -> dict[str, Any]:
        """The checked definition, as JSON data. Raises InvalidDefinition with every fault."""
        if self._steps.unused_blocks:  # the steps that it was meant for would always run
            raise InvalidDefinition(["when: flow.when(...) does nothing unless it is used in `with`"])
        checked, triggers = parse_workflow({"name": self.name, **self._document})
        document: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(checked))
        if triggers:
            document["triggers"] = msgspec.to_builtins(triggers)
        return document

    # Sources and branches

    def input(self, path: str | None = None) -> Value:
        """The run's input, or the value at a dot-path in it."""
        return Reference(INPUT, path)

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
        workflow: "Workflow | str",
        *,
        detach: bool = False,
        input: object = ABSENT,
        after: After[Any] = (),
        **options: Unpack[StepOptions],
    ) -> Step[Any]:
        """Run another workflow, which must be registered too, and give its output unless it is detached."""
        name = workflow.name if isinstance(workflow, Workflow) else workflow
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

    def cancel_on(
        self, event: str, *, where: str = "", equals: Value | None = None, compensate: bool = False
    ) -> None:
        """Cancel a run on `event`: on any, or on one whose value at the dot-path `where` is `equals`.

        With `compensate`, what the run has done is undone first.
        """
        match = self._steps.writer.match(where, equals) if where or equals is not None else None
        self._document["cancel_on"].append({"event": event, "match": match, "compensate": compensate})

    # Triggers. An id is unique in the deployment, and by default the workflow's name and the kind.

    def on_cron(
        self,
        expression: str,
        *,
        timezone: str = "",
        backfill: bool = False,
        input: object = None,
        id: str = "",
    ) -> None:
        """Start a run at each tick, with `input` as its `data`. `backfill` makes up for missed ticks."""
        fields = {"expression": expression, "timezone": timezone, "backfill": backfill}
        if input is not None:
            fields["input"] = json_data(input)
        self._add_trigger("cron", id, fields)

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
