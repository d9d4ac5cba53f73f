"""A definition indexed for `advance`, so that no event costs a search."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property

from msgspec import Raw, Struct

from dagnats.definition import schemas
from dagnats.definition.model import Definition, RetryPolicy, Step
from dagnats.protocol import subjects
from dagnats.protocol.times import DAY, MILLISECOND, SECOND

_PLAIN_RETRY_DELAY = 5 * SECOND
_NO_RETRY = RetryPolicy()


class Node(Struct, eq=False):
    id: str
    step: Step
    position: int
    parents: tuple[str, ...]  # a fragment's roots have none
    dependents: "list[Node]"
    planner: str  # the step whose fragment it is in, if any
    is_aux: bool
    is_gated: bool
    retry: RetryPolicy
    queue: str
    timeout_ms: int


class Part(Struct):
    """The definition's own steps, or one planner's fragment. Aux steps count in none of these."""

    roots: list[Node]
    leaves: list[str]
    size: int


class Graph:
    def __init__(self, definition: Definition, revision: str) -> None:
        self.definition, self.revision = definition, revision
        self.max_steps = definition.concurrency.max_steps if definition.concurrency else 0
        self.nodes: dict[str, Node] = {}
        self.fragments: dict[str, Part] = {}
        self.main = self._add(definition.steps, "")

    def with_fragment(self, planner: str, steps: Sequence[Step]) -> "Graph":
        """A copy for the one run whose planner made these steps."""
        graph = copy.copy(self)
        graph.nodes = dict(self.nodes)
        graph.fragments = {**self.fragments, planner: graph._add(steps, planner)}
        return graph

    def input_violation(self, data: bytes | Raw) -> str:
        return "" if self.definition.input_schema is None else self._check_input(bytes(data))

    def output_violation(self, data: bytes | Raw) -> str:
        return "" if self.definition.output_schema is None else self._check_output(bytes(data))

    @cached_property
    def _check_input(self) -> Callable[[bytes], str]:
        return schemas.compile_schema(self.definition.input_schema)

    @cached_property
    def _check_output(self) -> Callable[[bytes], str]:
        return schemas.compile_schema(self.definition.output_schema)

    def _add(self, steps: Sequence[Step], planner: str) -> Part:
        aux = {target for step in steps for target in (step.on_failure, step.compensate)}
        added = [
            Node(
                id=step.id,
                step=step,
                position=position,
                parents=tuple(sorted(set(step.depends_on) - {planner})),
                dependents=[],
                planner=planner,
                is_aux=step.id in aux,
                is_gated=bool(step.max_task_concurrency or step.rate_limit or step.keyed_rate_limit),
                retry=self._retry_policy(step),
                queue=subjects.task_queue(step.task, step.worker_group),
                timeout_ms=-(-min(step.timeout, 365 * DAY) // MILLISECOND),
            )
            for position, step in enumerate(steps, len(self.nodes))
        ]
        self.nodes.update((node.id, node) for node in added)
        for node in added:
            for parent in node.parents:
                self.nodes[parent].dependents.append(node)
        regular = [node for node in added if not node.is_aux]
        return Part(
            roots=[node for node in regular if not node.parents],
            leaves=sorted(node.id for node in regular if not node.dependents),
            size=len(regular),
        )

    def _retry_policy(self, step: Step) -> RetryPolicy:
        if policy := step.retry or self.definition.default_retry:
            return policy
        if step.retries:
            return RetryPolicy(max_attempts=step.retries, initial_delay=_PLAIN_RETRY_DELAY)
        return _NO_RETRY


# For a run whose definition could not be had.
NO_GRAPH = Graph(Definition(name="", version="", steps=()), "")
