"""A definition as a Mermaid flowchart."""

from dagnats.definition import model as d
from dagnats.definition import sources
from dagnats.definition.model import Definition, Step
from dagnats.definition.paths import text_form
from dagnats.protocol.times import format_duration

_CONDITION_LENGTH_MAX = 120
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
    if definition.is_function:
        return f'flowchart TD\n    n0[["{_escaped(definition.name)}<br/>function"]]'
    # Step ids cannot be node names: `end` is a keyword, and `a--b` an edge.
    nodes = {step.id: f"n{index}" for index, step in enumerate(definition.steps)}
    parsed, aux = sources.parse_steps(definition.steps), d.aux_steps(definition.steps)
    lines = []
    for step in definition.steps:
        left, right = _SHAPES.get(step.type, _BOX)
        label = "<br/>".join(
            _escaped(line) for line in (step.id, _detail(step), _when(parsed[step.id].when)) if line
        )
        lines.append(f'{nodes[step.id]}{left}"{label}"{right}')
    for step in definition.steps:
        lines += [
            f"{nodes[parent]} -->{_condition(step, parent)} {nodes[step.id]}" for parent in step.depends_on
        ]
        arrow = "-.->" if step.id in aux else "-->"  # an aux step waits for none of its sources
        for parent, keys in _named_by(parsed[step.id]).items():
            if parent not in step.depends_on:
                lines.append(f"{nodes[parent]} {arrow}|{', '.join(keys)}| {nodes[step.id]}")
        for role, target in (("on failure", step.on_failure), ("compensate", step.compensate)):
            if target:
                lines.append(f"{nodes[step.id]} -.->|{role}| {nodes[target]}")
    return "\n    ".join(["flowchart TD", *lines])


def _detail(step: Step) -> str:
    config = step.config
    if step.type == d.MAP and config.workflow:
        what = f"workflow {config.workflow}"
    elif step.type in d.WORKER_STEP_TYPES:
        what = "" if step.task == step.id else step.task
    elif config.duration:
        what = format_duration(config.duration)
    else:
        what = config.cron or config.until_input_path or config.event or config.workflow
    return ": ".join(part for part in (step.type != d.NORMAL and step.type, what) if part)


def _named_by(parsed: sources.StepSources) -> dict[str, list[str]]:
    keys: dict[str, list[str]] = {}
    for key, part in parsed.by_key().items():
        for step_id in sorted(sources.named_steps(part)):
            keys.setdefault(step_id, []).append(key.removeprefix("config."))
    return keys


def _when(condition: sources.Condition | None) -> str:
    if condition is None:
        return ""
    text = _in_words(condition)
    return f"when {text if len(text) <= _CONDITION_LENGTH_MAX else text[:_CONDITION_LENGTH_MAX] + '...'}"


def _in_words(condition: sources.Condition, *, nested: bool = False) -> str:
    match condition:
        case sources.Comparison(left, op, right):
            return f"{_in_words(left)} {op} {_in_words(right)}"
        case sources.Negation(part):
            return f"not ({_in_words(part)})"
        case sources.Junction(is_any, parts):
            text = (" or " if is_any else " and ").join(_in_words(part, nested=True) for part in parts)
            return f"({text})" if nested else text
        case _:
            texts = [each.decode() if isinstance(each, bytes) else each.text for each in condition]
            return texts[0] if len(texts) == 1 else f"first({', '.join(texts)})"


def _condition(step: Step, parent: str) -> str:
    skip = step.skip_if
    if skip is None or skip.step_id != parent:
        return ""
    label = _escaped(f"unless {skip.field} {skip.op} {text_form(skip.value)}")
    return f'|"{label}"|'


def _escaped(text: str) -> str:
    return "".join(c if c.isalnum() or c in " -_.,:=!/" else f"#{ord(c)};" for c in text)
