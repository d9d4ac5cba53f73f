"""The rules for a step's `config`, which depend on the step's type."""

import re
from collections.abc import Container

from dagnats.definition import cron
from dagnats.definition import model as d
from dagnats.definition.constraints import at_most, quoted
from dagnats.definition.model import NO_CONFIG, Step, StepConfig
from dagnats.definition.reader import Faults, member_path
from dagnats.errors import InvalidInput
from dagnats.protocol.subjects import is_reserved
from dagnats.protocol.times import DAY

_SLEEP_KINDS = ("duration", "cron", "until_input_path")
# For each type, the keys that it needs and those that it may have.
CONFIG_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    d.AGENT_LOOP: (("max_iterations",), ("max_duration", "loop_delay", "budget_warn_at", "budget_force_at")),
    d.MAP: ((), ("max_items",)),
    d.PLANNER: (("max_steps",), ("max_depth", "allowed_tasks")),
    d.SLEEP: ((), _SLEEP_KINDS),
    d.WAIT_FOR_EVENT: (("event", "match", "timeout"), ("lookback",)),
    d.APPROVAL: (("subject", "timeout"), ("description", "metadata")),
    d.SUB_WORKFLOW: (("workflow",), ("detach",)),
    d.RESPOND: ((), ("status", "headers", "body_from", "content_type")),
}

_SUBJECT = re.compile(r"[^\s.*>]+(?:\.[^\s.*>]+)*")
_MAX_SUBJECT_LENGTH = 256

_HEADER_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_FRAMING_HEADERS = frozenset({"connection", "content-length", "transfer-encoding", "upgrade"})


def check_config(step: Step, path: str, step_ids: Container[str], faults: Faults) -> None:
    """`path` is the step's own."""
    required, optional = CONFIG_KEYS.get(step.type, ((), ()))
    config, path = step.config, f"{path}.config"
    for key in required:
        if not getattr(config, key):
            faults.add(f"{path}.{key}", f"is required for type {step.type}")
    if config is not NO_CONFIG:
        for key in config.__struct_fields__:
            if getattr(config, key) and key not in required + optional:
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
