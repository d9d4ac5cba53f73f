"""What a valid definition may have that its author is unlikely to want."""

from collections.abc import Iterator, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import Literal

from msgspec import Struct

from dagnats.definition.model import RESPOND, Definition, Step
from dagnats.definition.sources import Input, parents_of, parse_steps
from dagnats.definition.triggers import Trigger

_LISTED_MAX = 5

_Parents = Mapping[str, set[str]]


class Caution(Struct, frozen=True):
    kind: Literal[
        "missing_respond", "duplicate_respond", "missing_schemas", "skip_if", "racing_match", "unused_source"
    ]
    message: str


def cautions(definition: Definition, triggers: Sequence[Trigger]) -> list[Caution]:
    steps = definition.steps
    parents = parents_of(steps)
    return [
        *_of_http_triggers(definition, triggers),
        *_of_responders(steps, parents),
        *_of_skip_if(steps),
        *_of_matches(steps, parents),
        *_of_unused_sources(steps),
    ]


def _of_http_triggers(definition: Definition, triggers: Sequence[Trigger]) -> Iterator[Caution]:
    if http := next((trigger for trigger in triggers if trigger.http), None):
        if not (definition.is_function or any(step.type == RESPOND for step in definition.steps)):
            message = f"no respond step answers the HTTP trigger {http.id}, so its callers will get an error"
            yield Caution("missing_respond", message)
        if definition.input_schema is None and definition.output_schema is None:
            message = f"no input_schema or output_schema checks the runs of the HTTP trigger {http.id}"
            yield Caution("missing_schemas", message)


def _of_responders(steps: Sequence[Step], parents: _Parents) -> Iterator[Caution]:
    """Steps that each have a `skip_if`, or are in a branch, are taken to exclude one another."""
    responders = [step for step in steps if step.type == RESPOND]
    if len(responders) < 2:
        return
    in_branch = {step.id for step in steps if step.when is not None}
    for step_id in TopologicalSorter(parents).static_order():
        if not in_branch.isdisjoint(parents[step_id]):
            in_branch.add(step_id)
    if certain := next((step for step in responders if not (step.skip_if or step.id in in_branch)), None):
        other = next(step for step in responders if step is not certain)
        message = f"the respond steps {certain.id} and {other.id} can both run, but a request has one answer"
        yield Caution("duplicate_respond", message)


def _of_skip_if(steps: Sequence[Step]) -> Iterator[Caution]:
    if found := [step.id for step in steps if step.skip_if]:
        yield Caution(
            "skip_if",
            f"skip_if (in {_listed(found)}) runs its step when the value is missing or of another kind, "
            "and does not skip the steps after it: use when",
        )


def _of_matches(steps: Sequence[Step], parents: _Parents) -> Iterator[Caution]:
    named = {
        step.id: match.right.removeprefix("step.").partition(".output.")[0]
        for step in steps
        if (match := step.config.match) and match.right.startswith("step.")
    }
    distant = {step_id: other for step_id, other in named.items() if other not in parents[step_id]}
    if not distant:
        return
    # One pass, with a bit for each step in question.
    bits = {other: 1 << index for index, other in enumerate(set(distant.values()))}
    ancestors: dict[str, int] = {}
    for step_id in TopologicalSorter(parents).static_order():
        ancestors[step_id] = 0
        for parent in parents[step_id]:
            ancestors[step_id] |= ancestors[parent] | bits.get(parent, 0)
    for step_id, other in distant.items():
        if not ancestors[step_id] & bits[other]:
            yield Caution(
                "racing_match",
                f"match.right of {step_id} names the step {other}, which is no ancestor "
                "and may not have ended by then: add it to depends_on (in Python, after)",
            )


def _of_unused_sources(steps: Sequence[Step]) -> Iterator[Caution]:
    """`input: [1, 2]` looks like an array, and gives 1."""
    if found := [step_id for step_id, parsed in parse_steps(steps).items() if _has_unused(parsed.input)]:
        yield Caution(
            "unused_source",
            f"a list of sources (in the input of {_listed(found)}) gives only the first that has a value, "
            "so what follows a constant is never used: an array is written [{value: [...]}]",
        )


def _has_unused(parsed: Input | None) -> bool:
    if isinstance(parsed, dict):
        return any(map(_has_unused, parsed.values()))
    return any(isinstance(each, bytes) for each in (parsed or ())[:-1])


def _listed(step_ids: Sequence[str]) -> str:
    return ", ".join(step_ids[:_LISTED_MAX]) + (", ..." if step_ids[_LISTED_MAX:] else "")
