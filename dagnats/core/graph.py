"""A definition indexed for `advance`, so that no event costs a search."""

import copy
from collections.abc import Sequence
from functools import cached_property

from msgspec import Raw, Struct

from dagnats.definition import schemas, sources
from dagnats.definition.model import AGENT, FUNCTION, INLINE, NORMAL, Definition, RetryPolicy, Step
from dagnats.definition.reader import Faults
from dagnats.protocol import functions, subjects, wire
from dagnats.protocol.times import DAY, MILLISECOND, SECOND

_PLAIN_RETRY_DELAY = 5 * SECOND
CHAIN_BYTES_MAX = 2048
_CHAIN_STEPS_MAX = 15
_NO_RETRY = RetryPolicy()
_GIVEN: sources.Input = {}
_NO_SOURCES = sources.Parser((), Faults("step"))


class Node(Struct, eq=False):
    id: str
    step: Step
    position: int
    depends_on: tuple[str, ...]  # they make its default input; a fragment's roots have none
    parents: tuple[str, ...]  # those, and the steps that its sources name
    dependents: "list[Node]"
    planner: str  # the step whose fragment it is in, if any
    is_aux: bool
    is_gated: bool
    retry: RetryPolicy
    queue: str
    timeout_ms: int
    when: sources.Condition | None
    input: sources.Input | None
    items: sources.Source | None
    follower: "Node | None" = None  # the step that its worker may go on with
    chain: Raw | None = None  # see `chain_after`

    @property
    def has_sources(self) -> bool:
        return not (self.when is None and self.input is None and self.items is None)

    @property
    def starts_children(self) -> bool:
        """A sub-workflow step, or a map with a child for each item."""
        return bool(self.step.config.workflow)

    @property
    def has_attached_children(self) -> bool:
        return self.starts_children and not self.step.config.detach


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
        self.has_sources = False
        self.main = self._add(definition.steps, "")
        self.is_function = definition.is_function
        self.needs_second_format = definition.needs_second_format
        self.labels = {
            key: sources.Parser((), Faults("definition")).source(written, key)
            for key, written in definition.labels.items()
        }
        self.output: sources.Input | None = None
        if definition.output is not None:
            faults = Faults("definition")
            self.output = sources.Parser(self.nodes, faults).input(definition.output, "output")
            faults.raise_if_any()

    def with_fragment(self, planner: str, steps: Sequence[Step]) -> "Graph":
        """A copy for the one run whose planner made these steps."""
        graph = copy.copy(self)
        graph.nodes = dict(self.nodes)
        graph.fragments = {**self.fragments, planner: graph._add(steps, planner)}
        return graph

    def for_function_run(self) -> "Graph":
        """A copy to which one run's function adds its steps."""
        graph = Graph.__new__(Graph)
        graph.__dict__.update(self.__dict__, nodes={functions.STEP_ID: self.nodes[functions.STEP_ID]})
        return graph

    def add_called(self, step_id: str, step: Step | None) -> Node:
        """Add a step that a function has called, by default one of `ctx.run`. It is given its input."""
        if step is None:
            step = Step(step_id, "", 0, INLINE)
            retry, position = self.definition.default_retry or _NO_RETRY, len(self.nodes)
            node = Node(
                step_id, step, position, (), (), [], "", False, False, retry, "", 0, None, _GIVEN, None
            )
        else:
            node = self._node(step, len(self.nodes), "", _NO_SOURCES, is_aux=False)
            node.input = _GIVEN
        self.nodes[step_id] = node
        return node

    def input_violation(self, data: bytes | Raw, *, limited: bool = True) -> str:
        return "" if self.definition.input_schema is None else self._check_input(bytes(data), limited=limited)

    def output_violation(self, data: bytes | Raw, *, limited: bool = True) -> str:
        return (
            "" if self.definition.output_schema is None else self._check_output(bytes(data), limited=limited)
        )

    @cached_property
    def _check_input(self) -> schemas.Violation:
        return schemas.compile_schema(self.definition.input_schema)

    @cached_property
    def _check_output(self) -> schemas.Violation:
        return schemas.compile_schema(self.definition.output_schema)

    def _add(self, steps: Sequence[Step], planner: str) -> Part:
        aux = {target for step in steps for target in (step.on_failure, step.compensate)}
        # A plan's sources name its steps as the plan did.
        faults, prefix = Faults("definition"), planner and f"{planner}."
        parser = sources.Parser({step.id.removeprefix(prefix) for step in steps}, faults, prefix)
        added = [
            self._node(step, position, planner, parser, is_aux=step.id in aux)
            for position, step in enumerate(steps, len(self.nodes))
        ]
        faults.raise_if_any()
        self.has_sources |= any(node.has_sources for node in added)
        self.nodes.update((node.id, node) for node in added)
        for node in added:
            for parent in node.parents:
                self.nodes[parent].dependents.append(node)
        if not (self.definition.sticky or self.max_steps):
            for node in added:
                node.follower = _follower_of(node)
        regular = [node for node in added if not node.is_aux]
        return Part(
            roots=[node for node in regular if not node.parents],
            leaves=sorted(node.id for node in regular if not node.dependents),
            size=len(regular),
        )

    def _node(self, step: Step, position: int, planner: str, parser: sources.Parser, *, is_aux: bool) -> Node:
        parsed = sources.parse_step(parser, step, step.id, is_aux=is_aux)
        depends_on = set(step.depends_on) - {planner}
        named = () if is_aux else sources.named_steps(parsed.when, parsed.input, parsed.items)
        return Node(
            id=step.id,
            step=step,
            position=position,
            depends_on=tuple(sorted(depends_on)),
            parents=tuple(sorted(depends_on.union(named))),
            dependents=[],
            planner=planner,
            is_aux=is_aux,
            is_gated=bool(step.max_task_concurrency or step.rate_limit or step.keyed_rate_limit),
            retry=self._retry_policy(step),
            queue=subjects.task_queue(step.task, step.worker_group),
            timeout_ms=-(-min(step.timeout, 365 * DAY) // MILLISECOND),
            when=parsed.when,
            input=parsed.input,
            items=parsed.items,
        )

    def _retry_policy(self, step: Step) -> RetryPolicy:
        if step.type == FUNCTION:
            return _NO_RETRY
        if policy := step.retry or self.definition.default_retry:
            return policy
        if step.retries:
            return RetryPolicy(max_attempts=step.retries, initial_delay=_PLAIN_RETRY_DELAY)
        return _NO_RETRY


def _follower_of(node: Node) -> Node | None:
    """Its only child, if nothing but this step's output stands between that and its handler."""
    if len(node.dependents) != 1 or node.is_aux or node.step.type not in (NORMAL, AGENT):
        return None
    child = node.dependents[0]
    step = child.step
    is_plain = step.type in (NORMAL, AGENT) and child.parents == child.depends_on == (node.id,)
    is_held = (
        child.is_gated or child.has_sources or step.skip_if or step.worker_group or step.required_capabilities
    )
    return child if is_plain and not is_held else None


def chain_after(node: Node) -> Raw:
    """The `chain` of the step's task."""
    if node.chain is None:
        links: list[bytes] = []
        each, size = node.follower, 0
        while each is not None and len(links) < _CHAIN_STEPS_MAX:
            link = wire.encode(wire.ChainLink(each.id, each.step.task, each.timeout_ms, each.step.metadata))
            if (size := size + len(link) + 1) >= CHAIN_BYTES_MAX:
                break
            links.append(link)
            each = each.follower
        node.chain = Raw(b"[%b]" % b",".join(links)) if links else wire.ABSENT
    return node.chain


# For a run whose definition could not be had.
NO_GRAPH = Graph(Definition(name="", version="", steps=()), "")
