"""From a document, as a person wrote it, to a checked Definition."""

from msgspec import field
from msgspec.structs import replace

from dagnats.definition import labels
from dagnats.definition.constraints import quoted
from dagnats.definition.model import FUNCTION, Definition, aux_steps, function_step
from dagnats.definition.paths import parse_json
from dagnats.definition.reader import Faults, member_path, read_struct
from dagnats.definition.schemas import require_checkable
from dagnats.definition.sources import INPUT, Parser
from dagnats.definition.step_checks import check_steps
from dagnats.definition.triggers import Trigger, check_inline
from dagnats.errors import InvalidInput


class WorkflowFile(Definition, frozen=True):
    """A definition with the keys that are not stored as part of it."""

    editor_schema: str = field(default="", name="$schema")
    triggers: tuple[Trigger, ...] = ()


def parse_definition(document: object) -> Definition:
    """Raises InvalidDefinition with every fault. `document` is from `read_document`, or plain Python data."""
    return parse_workflow(document)[0]


def parse_workflow(document: object) -> tuple[Definition, tuple[Trigger, ...]]:
    """As `parse_definition`, with the triggers that the document holds."""
    faults = Faults("definition")
    file = read_struct(WorkflowFile, document, faults)
    triggers = check_inline(file.triggers, file.name, faults)
    check_steps(file.steps, faults)
    _check_function(file, faults)
    _check_output(file, faults)
    _check_labels(file, faults)
    _check_schemas(file, faults)
    _check_sticky(file, faults)
    _check_admission(file, faults)
    faults.raise_if_any()
    definition = Definition(**{name: getattr(file, name) for name in Definition.__struct_fields__})
    return replace(definition, aux_steps=aux_steps(file.steps)), triggers


def _check_function(definition: Definition, faults: Faults) -> None:
    if any(step.type == FUNCTION for step in definition.steps) and (
        definition.steps != (function_step(definition.name),) or definition.output is not None
    ):
        faults.add("steps", f"type {FUNCTION} is only for the definition that @worker.workflow registers")


def _check_output(definition: Definition, faults: Faults) -> None:
    if definition.output is not None:
        steps = definition.steps
        Parser({step.id for step in steps}, faults, aux=aux_steps(steps)).input(definition.output, "output")


def _check_labels(definition: Definition, faults: Faults) -> None:
    parser = Parser({step.id for step in definition.steps}, faults)
    for key, written in definition.labels.items():
        path = member_path("labels", key)
        for each in parser.source(written, path):
            if isinstance(each, bytes):
                try:
                    labels.text_of(parse_json(each))
                except ValueError as error:
                    faults.add(path, str(error))
            elif each.root != INPUT:
                faults.add(
                    path, f"must come from the input, not {quoted(each.text)}: a step can call ctx.label"
                )


def _check_schemas(definition: Definition, faults: Faults) -> None:
    for key in ("input_schema", "output_schema"):
        if (schema := getattr(definition, key)) is not None:
            try:
                require_checkable(schema)
            except InvalidInput as error:
                faults.add(key, str(error))


def _check_sticky(definition: Definition, faults: Faults) -> None:
    if definition.sticky == "hard" and not definition.timeout:
        faults.add("timeout", "is required with sticky: hard, or a lost worker would hold the run for ever")
    if definition.sticky:
        for index, step in enumerate(definition.steps):
            if step.worker_group:
                faults.add(f"steps[{index}].worker_group", "cannot be used in a sticky workflow")


def _check_admission(definition: Definition, faults: Faults) -> None:
    concurrency = definition.concurrency
    if concurrency and concurrency.key and not concurrency.max_runs:
        faults.add("concurrency.max_runs", "is required with concurrency.key")
    for index, entry in enumerate(definition.cancel_on):
        if entry.match and not entry.match.right.startswith("input."):
            problem = f"must be input.PATH, not {quoted(entry.match.right)}"
            faults.add(f"cancel_on[{index}].match.right", problem)
