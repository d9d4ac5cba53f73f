"""A definition as a Mermaid flowchart."""

from dagnats.definition import model as d
from dagnats.definition.model import Definition, Step
from dagnats.definition.paths import text_form
from dagnats.protocol.times import format_duration

_BOX = ("[", "]")
_SHAPES = {
    d.MAP: ("[[", "]]"),
    d.SUB_WORKFLOW: ("[[", "]]"),
    d.SLEEP: ("([", "])"),
    d.WAIT_FOR_EVENT: ("([", "])"),
    d.APPROVAL: ("{{", "}}"),
}


def mermaid(definition: Definition) -> str:
    """Lines without a final line break."""
    # Step ids cannot be node names: `end` is a keyword, and `a--b` an edge.
    nodes = {step.id: f"n{index}" for index, step in enumerate(definition.steps)}
    lines = []
    for step in definition.steps:
        left, right = _SHAPES.get(step.type, _BOX)
        label = "<br/>".join(_escaped(line) for line in (step.id, _detail(step)) if line)
        lines.append(f'{nodes[step.id]}{left}"{label}"{right}')
    for step in definition.steps:
        lines += [
            f"{nodes[parent]} -->{_condition(step, parent)} {nodes[step.id]}" for parent in step.depends_on
        ]
        for role, target in (("on failure", step.on_failure), ("compensate", step.compensate)):
            if target:
                lines.append(f"{nodes[step.id]} -.->|{role}| {nodes[target]}")
    return "\n    ".join(["flowchart TD", *lines])


def _detail(step: Step) -> str:
    config = step.config
    if step.type in d.TASK_TYPES:
        what = "" if step.task == step.id else step.task
    elif config.duration:
        what = format_duration(config.duration)
    else:
        what = config.cron or config.until_input_path or config.event or config.workflow
    return ": ".join(part for part in (step.type != d.NORMAL and step.type, what) if part)


def _condition(step: Step, parent: str) -> str:
    skip = step.skip_if
    if skip is None or skip.step_id != parent:
        return ""
    label = _escaped(f"unless {skip.field} {skip.op} {text_form(skip.value)}")
    return f'|"{label}"|'


def _escaped(text: str) -> str:
    return "".join(c if c.isalnum() or c in " -_.,:=!/" else f"#{ord(c)};" for c in text)
