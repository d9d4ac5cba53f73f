"""What a graph and a workflow function have in common: options, limits on runs, and triggers."""

from collections.abc import Mapping
from typing import Any, Literal

import msgspec

from dagnats.builder import options as spell
from dagnats.builder.constants import json_data
from dagnats.builder.options import (
    Batch,
    Debounce,
    Duration,
    Retry,
    Schema,
    collecting,
    milliseconds,
)
from dagnats.builder.references import Reference, Value
from dagnats.builder.steps import StepList
from dagnats.definition.parsing import parse_workflow
from dagnats.definition.sources import INPUT
from dagnats.errors import InvalidDefinition


class BaseWorkflow:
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
        self._default_retry = None if retries is None else spell.retry_policy(retries)
        self._steps = StepList(self)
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

    def definition(self) -> dict[str, Any]:
        """The checked definition, as JSON data. Raises InvalidDefinition with every fault."""
        if self._steps.unused_blocks:  # the steps that it was meant for would always run
            raise InvalidDefinition(["when: flow.when(...) does nothing unless it is used in `with`"])
        checked, triggers = parse_workflow({"name": self.name, **self._document})
        document: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(checked))
        if triggers:
            document["triggers"] = msgspec.to_builtins(triggers)
        return document

    def input(self, path: str | None = None) -> Value:
        """The run's input, or the value at a dot-path in it."""
        return Reference(INPUT, path)

    def label(self, /, **labels: object) -> None:
        """Label every run, with `flow.input(path)` or a constant. A path that is missing sets none."""
        written = {key: self._steps.writer.source(source) for key, source in labels.items()}
        self._document["labels"] = self._document.get("labels", {}) | written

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
        """Start a run for each request to a path under /api/. It answers by `respond` or `return`."""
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
