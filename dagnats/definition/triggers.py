"""A trigger as it is stored, and its checks."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, Final

from msgspec import Struct
from msgspec.structs import replace

from dagnats.definition import cron
from dagnats.definition.constraints import (
    CONSTANT,
    Default,
    DotPath,
    Duration,
    Name,
    OneOf,
    at_most,
    positive,
    quoted,
    within,
)
from dagnats.definition.reader import Faults, read_struct
from dagnats.errors import InvalidDefinition, InvalidInput
from dagnats.protocol import subjects, wire
from dagnats.protocol.times import DAY

KINDS: Final = ("cron", "subject", "webhook", "http")
HOOKS_PREFIX: Final = "/hooks/"
API_PREFIX: Final = "/api/"
METHODS: Final = ("GET", "POST", "PUT", "PATCH", "DELETE")
REDACTED: Final = "[redacted]"

_MAX_LENGTH = 256
_MIN_HTTP_SECRET = 16
_CRON_INPUT_BYTES_MAX = 64 << 10
_SUBJECT = re.compile(r"(?:(?:[^\s.*>]+|\*)\.)*(?:[^\s.*>]+|\*|>)")
_SEGMENT = re.compile(r"(?!\.\.?$)[A-Za-z0-9._~:@+=,-]+")
_HEADER_NAME = re.compile(r"[A-Za-z0-9_-]{1,128}")

_Wait = Annotated[Duration, positive, at_most(7 * DAY)]


class _Part(Struct, omit_defaults=True, frozen=True):
    pass


class Cron(_Part, frozen=True):
    expression: str
    timezone: str = ""
    backfill: bool = False
    input: Annotated[Any, CONSTANT] = None  # the `data` of each run's input

    @property
    def schedule(self) -> tuple[str, str, bool]:
        """What decides which ticks fire."""
        return self.expression, self.timezone, self.backfill

    @property
    def data(self) -> bytes:
        return b"" if self.input is None else wire.encode(self.input)


class Subject(_Part, frozen=True):
    subject: str

    @property
    def is_durable(self) -> bool:
        return self.subject.startswith("event.")


class Webhook(_Part, frozen=True):
    path: str
    secret: str = ""


class Http(_Part, frozen=True):
    path: str
    method: Annotated[str, OneOf(*METHODS), Default("POST")]
    timeout_ms: Annotated[int, within(1, 3_600_000), Default(30_000)]
    max_body_bytes: Annotated[int, positive, Default(1 << 20)]
    secret: str = ""
    idempotency_header: str = ""
    authentication: Any = None  # accepted for Go files; it is not enforced there either


class Debounce(_Part, frozen=True):
    period: _Wait
    timeout: Annotated[Duration, at_most(7 * DAY)] = 0
    key: DotPath = ""


class Batch(_Part, frozen=True):
    max_size: Annotated[int, within(1, 10_000)]
    timeout: _Wait
    key: DotPath = ""


class Trigger(_Part, frozen=True):
    id: Name
    workflow_id: Annotated[Name, Default("")]
    enabled: Annotated[bool, Default(True)]
    cron: Cron | None = None
    subject: Subject | None = None
    webhook: Webhook | None = None
    http: Http | None = None
    external: Any = None  # only so that it can be refused by name
    debounce: Debounce | None = None
    batch: Batch | None = None
    source: str = ""  # see `inline_source`

    @property
    def kind(self) -> str:
        return next((kind for kind in KINDS if getattr(self, kind)), "")

    @property
    def route(self) -> str:
        """The method and path that it answers, if any."""
        if self.http:
            return f"{self.http.method} {self.http.path}"
        return f"POST {self.webhook.path}" if self.webhook else ""

    def redacted(self) -> "Trigger":
        if self.webhook and self.webhook.secret:
            return replace(self, webhook=replace(self.webhook, secret=REDACTED))
        if self.http and self.http.secret:
            return replace(self, http=replace(self.http, secret=REDACTED))
        return self


def inline_source(workflow: str) -> str:
    """The `source` of the triggers that a workflow's definition holds."""
    return f"workflow:{workflow}"


def parse_trigger(document: object) -> Trigger:
    """Raises InvalidInput with every fault."""
    faults = Faults("trigger")
    try:
        trigger = read_struct(Trigger, document, faults)
        if not trigger.workflow_id:
            faults.add("workflow_id", "is required")
        _check(trigger, "", faults)
        faults.raise_if_any()
    except InvalidDefinition as error:
        raise InvalidInput("invalid trigger: " + "; ".join(error.faults)) from None
    return trigger


def check_inline(triggers: Sequence[Trigger], workflow: str, faults: Faults) -> tuple[Trigger, ...]:
    """The `triggers` of a definition, as they are to be stored."""
    ids: dict[str, int] = {}
    routes: dict[str, int] = {}
    for index, trigger in enumerate(triggers):
        path = f"triggers[{index}]"
        if trigger.workflow_id not in ("", workflow):
            faults.add(f"{path}.workflow_id", f"must be this workflow, {quoted(workflow)}, or left out")
        if (first := ids.setdefault(trigger.id, index)) != index:
            faults.add(f"{path}.id", f"{quoted(trigger.id)} is already the id of triggers[{first}]")
        _check(trigger, path, faults)
        if trigger.route and (first := routes.setdefault(trigger.route, index)) != index:
            faults.add(f"{path}.{trigger.kind}.path", f"is already that of triggers[{first}]")
    return tuple(replace(each, workflow_id=workflow, source=inline_source(workflow)) for each in triggers)


def _check(trigger: Trigger, path: str, faults: Faults) -> None:
    prefix = f"{path}." if path else ""

    def report(key: str, problem: str) -> None:
        if problem:
            faults.add(prefix + key, problem)

    if trigger.cron:
        report("cron.timezone", _cron_problem("@daily", trigger.cron.timezone))
        report("cron.expression", _cron_problem(trigger.cron.expression))
        if (size := len(trigger.cron.data)) > _CRON_INPUT_BYTES_MAX:
            report("cron.input", f"has {size} bytes, and the limit is {_CRON_INPUT_BYTES_MAX}")
    if trigger.subject:
        report("subject.subject", _subject_problem(trigger.subject.subject))
    if trigger.webhook:
        report("webhook.path", _path_problem(trigger.webhook.path, HOOKS_PREFIX))
        report("webhook.secret", _secret_problem(trigger.webhook.secret, 0))
    if http := trigger.http:
        report("http.path", _path_problem(http.path, API_PREFIX))
        report("http.secret", _secret_problem(http.secret, _MIN_HTTP_SECRET))
        if http.idempotency_header and not _HEADER_NAME.fullmatch(http.idempotency_header):
            report("http.idempotency_header", f"{quoted(http.idempotency_header)} is not a header name")
    for key in ("debounce", "batch"):
        if getattr(trigger, key) and (trigger.cron or trigger.http):
            report(key, "works only on subject and webhook triggers")
    if trigger.debounce and trigger.batch:
        report("batch", "cannot be used together with debounce")
    if trigger.debounce and 0 < trigger.debounce.timeout < trigger.debounce.period:
        report("debounce.timeout", "must be 0, or at least the period")
    if trigger.external is not None:
        report("external", "external trigger types are not supported")
    elif sum(getattr(trigger, kind) is not None for kind in KINDS) != 1:
        faults.add(path, "needs exactly one of cron, subject, webhook and http")


def _cron_problem(expression: str, zone: str = "") -> str:
    try:
        cron.check(expression, zone)
    except InvalidInput as error:
        return str(error)
    return ""


def _subject_problem(subject: str) -> str:
    if len(subject) > _MAX_LENGTH:
        return f"is longer than {_MAX_LENGTH} characters"
    if not (subject.isprintable() and _SUBJECT.fullmatch(subject)):
        return f"{quoted(subject)} is not a NATS subject such as orders.* or event.paid"
    root = subject.partition(".")[0]
    if root in ("*", ">"):
        return "cannot begin with a wildcard, which would match the engine's own subjects"
    if root != "event" and subjects.is_reserved(root):
        return f"subjects that begin with {quoted(root)} are the engine's own, or NATS's"
    return ""


def _path_problem(path: str, prefix: str) -> str:
    if len(path) > _MAX_LENGTH:
        return f"is longer than {_MAX_LENGTH} characters"
    if not path.startswith(prefix):
        return f"{quoted(path)} must begin with {prefix}"
    if not all(map(_SEGMENT.fullmatch, path.removeprefix(prefix).removesuffix("/").split("/"))):
        return f"{quoted(path)} is not a plain path such as {prefix}orders: no wildcards, spaces or query"
    return ""


def _secret_problem(secret: str, least_bytes: int) -> str:
    if secret == REDACTED:
        return "is what listings show in place of a secret: give the secret itself"
    return f"must be at least {least_bytes} bytes" if 0 < len(secret.encode()) < least_bytes else ""
