"""The rules across a step's fields and between steps, for definitions and for planners' plans."""

import re
from collections.abc import Container, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from dagnats.definition import cron
from dagnats.definition import model as d
from dagnats.definition.constraints import at_most, quoted
from dagnats.definition.model import (
    AGENT,
    MAP,
    NO_CONFIG,
    NORMAL,
    WORKER_STEP_TYPES,
    Step,
    StepConfig,
    aux_steps,
)
from dagnats.definition.reader import Faults, member_path
from dagnats.definition.sources import Parser, named_steps, no_such_step, parse_step
from dagnats.errors import InvalidInput
from dagnats.protocol.names import MAP_INFIX
from dagnats.protocol.subjects import is_reserved
from dagnats.protocol.times import DAY

_SLEEP_KINDS = ("duration", "cron", "until_input_path")
# For each type, the keys that it needs and those that it may have.
CONFIG_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    d.AGENT_LOOP: (("max_iterations",), ("max_duration", "loop_delay", "budget_warn_at", "budget_force_at")),
    d.MAP: ((), ("max_items", "items", "errors", "workflow", "concurrency")),
    d.PLANNER: (("max_steps",), ("max_depth", "allowed_tasks")),
    d.SLEEP: ((), _SLEEP_KINDS),
    d.WAIT_FOR_EVENT: (("event", "match", "timeout"), ("lookback",)),
    d.APPROVAL: (("timeout",), ("subject", "description", "metadata")),
    d.SUB_WORKFLOW: (("workflow",), ("detach",)),
    d.RESPOND: ((), ("status", "headers", "body_from", "content_type")),
}

_SUBJECT = re.compile(r"[^\s.*>]+(?:\.[^\s.*>]+)*")
_MAX_SUBJECT_LENGTH = 256

_HEADER_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_FRAMING_HEADERS = frozenset({"connection", "content-length", "transfer-encoding", "upgrade"})

_HANDLER_KEYS = ("on_failure", "compensate")
_TASK_KEYS = (
    "timeout",
    "retries",
    "retry",
    "worker_group",
    "rate_limit",
    "keyed_rate_limit",
    "max_task_concurrency",
    "required_capabilities",
)
_MAX_CYCLE_SHOWN = 12
_MAX_CYCLES = 10


def check_config(step: Step, path: str, step_ids: Container[str], faults: Faults) -> None:
    """`path` is the step's own."""
    required, optional = CONFIG_KEYS.get(step.type, ((), ()))
    config, path = step.config, f"{path}.config"
    for key in required:
        if not getattr(config, key):
            faults.add(f"{path}.{key}", f"is required for type {step.type}")
    if config is not NO_CONFIG:
        for key in config.__struct_fields__:
            if (
                getattr(config, key) or (key == "items" and config.items is not None)
            ) and key not in required + optional:
                owners = " or ".join(kind for kind, keys in CONFIG_KEYS.items() if key in keys[0] + keys[1])
                faults.add(f"{path}.{key}", f"is for type {owners}, and this step is {step.type}")
    if step.type == d.SLEEP:
        _check_sleep(config, path, faults)
    elif step.type == d.WAIT_FOR_EVENT and config.match:
        _check_source(config.match.right, f"{path}.match.right", step_ids, faults)
    elif step.type == d.APPROVAL:
        _check_approval(config, path, faults)
    elif step.type == d.RESPOND:
        _check_respond(config, path, faults)


def _check_sleep(config: StepConfig, path: str, faults: Faults) -> None:
    given = [key for key in _SLEEP_KINDS if getattr(config, key) or faults.covers(f"{path}.{key}")]
    if len(given) != 1:
        faults.add(path, "a sleep needs exactly one of duration, cron and until_input_path")
    if config.cron:
        try:
            cron.check(config.cron)
        except InvalidInput as error:
            faults.add(f"{path}.cron", str(error))


def _check_source(source: str, path: str, step_ids: Container[str], faults: Faults) -> None:
    if source.startswith("input."):
        return
    step_id, infix, _ = source.removeprefix("step.").partition(".output.")
    if not (source.startswith("step.") and infix):
        faults.add(path, f"must be input.PATH or step.ID.output.PATH, not {quoted(source)}")
    elif step_id not in step_ids:
        faults.add(path, f"there is no step {quoted(step_id)}")


def _check_approval(config: StepConfig, path: str, faults: Faults) -> None:
    if problem := at_most(7 * DAY)(config.timeout):
        faults.add(f"{path}.timeout", problem)
    subject, path = config.subject, f"{path}.subject"
    root = subject.partition(".")[0]
    if not subject:
        return
    if len(subject) > _MAX_SUBJECT_LENGTH:
        faults.add(path, f"is longer than {_MAX_SUBJECT_LENGTH} characters")
    elif not (subject.isprintable() and _SUBJECT.fullmatch(subject)):
        faults.add(path, f"{quoted(subject)} is not a NATS subject without spaces and wildcards")
    elif is_reserved(root):  # a notice there would be taken for an event, a task or a request
        faults.add(path, f"subjects that begin with {quoted(root)} are reserved for DagNats and NATS")


def _check_respond(config: StepConfig, path: str, faults: Faults) -> None:
    values = {f"{path}.content_type": config.content_type}
    for name, value in (config.headers or {}).items():
        place = member_path(f"{path}.headers", name)
        values[place] = value
        if not _HEADER_NAME.fullmatch(name):
            faults.add(place, "is not a valid HTTP header name")
        elif name.lower() in _FRAMING_HEADERS:
            faults.add(place, "is set by the server")
    for place, value in values.items():
        if _CONTROL_CHARACTER.search(value):
            faults.add(place, "must not hold a line break or another control character")


def check_steps(steps: Sequence[Step], faults: Faults) -> None:
    positions: dict[str, int] = {}
    for index, step in enumerate(steps):
        if step.id and (first := positions.setdefault(step.id, index)) != index:
            faults.add(f"steps[{index}].id", f"{quoted(step.id)} is already the id of steps[{first}]")
    aux = aux_steps(steps)
    named: dict[str, dict[str, str]] = {}
    for index, step in enumerate(steps):
        path = f"steps[{index}]"
        if not faults.covers(f"{path}.type"):
            _check_type(step, path, faults)
            check_config(step, path, positions, faults)
        _check_fields(step, path, faults)
        _check_parents(step, path, positions, aux, faults)
        _check_handlers(step, path, positions, faults)
        if step.id in aux and step.id not in (step.on_failure, step.compensate):
            _check_aux_step(step, path, faults)
        if not (step.input is None and step.when is None and step.config.items is None):
            named.setdefault(step.id, _check_sources(step, path, positions, aux, faults))
    _check_cycles(steps, positions, named, faults)


def _check_sources(
    step: Step, path: str, positions: Mapping[str, int], aux: Mapping[str, bool], faults: Faults
) -> dict[str, str]:
    """The steps that they name, each with the key that does."""
    parser = Parser(positions, faults, aux=aux, own_id=step.id)
    parsed = parse_step(parser, step, path, is_aux=step.id in aux)
    return {step_id: key for key, part in parsed.by_key().items() for step_id in sorted(named_steps(part))}


def _check_type(step: Step, path: str, faults: Faults) -> None:
    if step.type == MAP:
        _check_map(step, path, faults)
    elif step.type in WORKER_STEP_TYPES and not step.task:
        faults.add(f"{path}.task", f"is required for type {step.type}")


def _check_map(step: Step, path: str, faults: Faults) -> None:
    if step.config.workflow:
        if step.task:
            faults.add(f"{path}.task", "a map has a task or a config.workflow, not both")
        for key in _TASK_KEYS:
            if getattr(step, key):
                faults.add(
                    f"{path}.{key}", "is for tasks, and this map starts child runs: set it in their workflow"
                )
    elif not (step.task or faults.covers(f"{path}.config.workflow")):
        faults.add(f"{path}.task", "is required for type map, unless it has a config.workflow")
    if len(step.depends_on) > 1 and step.config.items is None and not faults.covers(f"{path}.config.items"):
        problem = "a map has at most one parent, whose output is the array, unless config.items names that"
        faults.add(f"{path}.depends_on", problem)


def _check_fields(step: Step, path: str, faults: Faults) -> None:
    if MAP_INFIX in step.id:
        faults.add(f"{path}.id", f"{quoted(step.id)} holds {MAP_INFIX!r}, which marks the items of a map")
    if (
        step.skip_if
        and step.skip_if.step_id not in step.depends_on
        and not faults.covers(f"{path}.depends_on")
    ):
        faults.add(f"{path}.skip_if.step_id", f"{quoted(step.skip_if.step_id)} is not in depends_on")
    if keyed := step.keyed_rate_limit:
        if step.rate_limit:
            faults.add(f"{path}.keyed_rate_limit", "cannot be used together with rate_limit")
        elif keyed.units > keyed.limit > 0:
            faults.add(f"{path}.keyed_rate_limit.units", "is more than limit, so no task could ever start")
    if "control-plane" in (step.required_capabilities or ()):
        problem = "'control-plane' (workflows made at run time) is not supported"
        faults.add(f"{path}.required_capabilities", problem)


def _check_parents(
    step: Step, path: str, positions: Mapping[str, int], aux: Mapping[str, bool], faults: Faults
) -> None:
    seen = set()
    for index, parent in enumerate(step.depends_on):
        if parent not in positions:
            problem = no_such_step(parent, positions)
        elif parent in seen:
            problem = f"{quoted(parent)} is listed twice"
        elif parent in aux:
            problem = f"{quoted(parent)} is an on_failure or compensate step, so no step can depend on it"
        else:
            seen.add(parent)
            continue
        faults.add(f"{path}.depends_on[{index}]", problem)


def _check_handlers(step: Step, path: str, positions: Mapping[str, int], faults: Faults) -> None:
    for key in _HANDLER_KEYS:
        if not (target := getattr(step, key)):
            continue
        if target == step.id:
            faults.add(f"{path}.{key}", "must name another step")
        elif target not in positions:
            faults.add(f"{path}.{key}", no_such_step(target, positions))


def _check_aux_step(step: Step, path: str, faults: Faults) -> None:
    because = f"{quoted(step.id)} is an on_failure or compensate step, so it"
    if step.type not in (NORMAL, AGENT):
        faults.add(f"{path}.type", f"{because} must be a plain task")
    for key in ("depends_on", *_HANDLER_KEYS):
        if getattr(step, key):
            faults.add(f"{path}.{key}", f"{because} cannot have {key}")
    if step.when is not None:
        faults.add(f"{path}.when", f"{because} cannot have when")


def _check_cycles(
    steps: Sequence[Step],
    positions: Mapping[str, int],
    named: Mapping[str, Mapping[str, str]],
    faults: Faults,
) -> None:
    parents = {
        step_id: (*steps[index].depends_on, *named.get(step_id, ())) for step_id, index in positions.items()
    }
    for _ in range(_MAX_CYCLES):
        try:
            TopologicalSorter(parents).prepare()
            return
        except CycleError as error:
            cycle: list[str] = error.args[1]
        shown = cycle if len(cycle) <= _MAX_CYCLE_SHOWN else [*cycle[:_MAX_CYCLE_SHOWN], "..."]
        problem = "forms a cycle: " + " -> ".join(map(quoted, shown))
        index, parent = positions[cycle[0]], cycle[-2]
        key = "depends_on" if parent in steps[index].depends_on else named[cycle[0]][parent]
        faults.add(f"steps[{index}].{key}", problem)
        parents.update(dict.fromkeys(cycle, ()))
