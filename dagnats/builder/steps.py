"""A workflow's steps so far: their ids, the `when` blocks around them, and the checks on each new one."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from dagnats.builder import options as spell
from dagnats.builder.constants import ABSENT
from dagnats.builder.options import StepOptions, Task
from dagnats.builder.references import Junction, Predicate, Step, require_predicate
from dagnats.builder.sources import Writer
from dagnats.definition import model as d
from dagnats.definition.reader import Faults
from dagnats.definition.scalars import read_json
from dagnats.definition.sources import FAILURE, ITEM, Condition, Input, Parser, named_steps
from dagnats.errors import InvalidDefinition, InvalidInput

# Whether a plain task is an on_failure or compensate step is known only later.
_EXTRA_ROOTS = {d.MAP: ITEM, d.NORMAL: FAILURE, d.AGENT: FAILURE}


class StepList:
    """A call that is refused changes nothing."""

    def __init__(self, workflow: object) -> None:
        self._workflow = workflow
        self.writer = Writer(self.id_of)
        self.written: list[dict[str, object]] = []  # as in a file
        self.open_blocks: list[Predicate] = []
        self.unused_blocks: set[WhenBlock] = set()
        self._by_id: dict[str, dict[str, object]] = {}
        self._repeats: dict[str, int] = {}
        self._aux_by_task: dict[str, str] = {}
        self._aux_ids: set[str] = set()
        self._source_ids: set[str] = set()
        self._ids_with_own_when: set[str] = set()

    def add(
        self,
        name: str,
        fields: Mapping[str, object],
        after: object,
        input: object,
        options: StepOptions,
    ) -> Step[Any]:
        """`name` gives the default id, and `fields` are those of its type."""
        parents = after if isinstance(after, Sequence) and not isinstance(after, str) else [after]
        step = {
            **fields,
            "depends_on": [self.id_of(parent) for parent in parents],
            "skip_if": self.writer.skip_if(options.get("skip_if")),
        }
        if input is not ABSENT:
            step["input"] = self.writer.input(input)
        if conditions := [*self.open_blocks, *([options["when"]] if "when" in options else [])]:
            step["when"] = self.writer.condition(
                Junction("all", *conditions) if conditions[1:] else conditions[0]
            )
        config = fields.get("config")
        named = self.check(
            _EXTRA_ROOTS.get(str(fields["type"]), ""),
            input=step.get("input"),
            when=step.get("when"),
            over=config.get("items") if isinstance(config, Mapping) else None,
        )
        handlers = {"on_failure": options.get("on_failure"), "compensate": options.get("compensate")}
        for handler in handlers.values():
            self._check_handler(handler, named)

        self._source_ids |= named
        step_id = self._append(options.get("id") or self._free_id(name), step)
        if "when" in options:
            self._ids_with_own_when.add(step_id)
        step |= {key: self._aux_id(handler) for key, handler in handlers.items() if handler is not None}
        return Step(step_id, self._workflow)

    def output(self, source: object) -> object:
        written = self.writer.input(source)
        self._source_ids |= self.check(output=written)
        return written

    def id_of(self, step: object) -> str:
        if not isinstance(step, Step):
            raise TypeError(f"expected a step, as returned by Workflow.step and the like, not {step!r}")
        if step._workflow is not self._workflow:
            raise InvalidInput(f"the step {step.id} belongs to {step._workflow!r}, not to {self._workflow!r}")
        return step.id

    def check(self, extra_root: str = "", **arguments: object) -> set[str]:
        """Refuse now what registration would, so that the traceback shows the call. Gives the steps named."""
        faults = Faults("step")
        parser = Parser(self._by_id, faults, aux=self._aux_ids)
        parsers: dict[str, Callable[[object, str], Input | Condition]] = {
            "input": partial(parser.input, extra_root=extra_root),
            "output": parser.input,
            "when": parser.condition,
            "over": parser.items,
        }
        named: set[str] = set()
        for argument, written in arguments.items():
            if written is not None:
                try:
                    read_json(written)
                except ValueError as error:
                    raise InvalidInput(f"{argument}: {error}") from None
                named |= named_steps(parsers[argument](written, argument))
        try:
            faults.raise_if_any()
        except InvalidDefinition as error:
            raise InvalidInput("; ".join(error.faults)) from None
        return named

    def _append(self, step_id: str, step: dict[str, object]) -> str:
        step["id"] = step_id
        self._by_id[step_id] = step
        self.written.append(step)
        return step_id

    def _free_id(self, name: str) -> str:
        step_id = name
        while step_id in self._by_id:
            self._repeats[name] = self._repeats.get(name, 1) + 1
            step_id = f"{name}-{self._repeats[name]}"
        return step_id

    def _check_handler(self, handler: Task | Step[Any] | None, named: set[str]) -> None:
        if not isinstance(handler, Step):
            if handler is not None:
                spell.task_type(handler)
            return
        step_id = self.id_of(handler)
        if step_id in self._ids_with_own_when:
            raise InvalidInput(f"{step_id} has a when, so it cannot be an on_failure or compensate step")
        if step_id in named or step_id in self._source_ids:
            raise InvalidInput(f"{step_id} is a source, so it cannot be an on_failure or compensate step")

    def _aux_id(self, handler: Task | Step[Any]) -> str:
        """All steps that name one task as `on_failure` or `compensate` share a step for it."""
        if isinstance(handler, Step):
            step_id = handler.id
            self._by_id[step_id].pop("when", None)  # it was made before its role was known
        else:
            task = spell.task_type(handler)
            if task not in self._aux_by_task:
                step: dict[str, object] = {"type": d.NORMAL, "task": task}
                if defaults := spell.with_defaults(handler, {}):
                    step |= spell.task_fields(defaults, getattr(self._workflow, "_default_retry", None))
                self._aux_by_task[task] = self._append(self._free_id(task), step)
            step_id = self._aux_by_task[task]
        self._aux_ids.add(step_id)
        return step_id


class WhenBlock:
    """Gives its condition to the steps that are added while it is entered."""

    def __init__(self, steps: StepList, condition: object) -> None:
        self._steps, self._condition = steps, require_predicate(condition)
        steps.check(when=steps.writer.condition(condition))
        steps.unused_blocks.add(self)

    def __enter__(self) -> None:
        self._steps.unused_blocks.discard(self)
        self._steps.open_blocks.append(self._condition)

    def __exit__(self, *exc_info: object) -> None:
        self._steps.open_blocks.pop()
