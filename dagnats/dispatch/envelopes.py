"""A task and its result, and their JSON, which programs in other languages read and write too."""

import enum
from datetime import UTC, datetime
from typing import Annotated, Any, Final, Self, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct, field
from msgspec.structs import asdict

from dagnats.dispatch.errors import InvalidMessage, NewerVersion
from dagnats.dispatch.layout import require_task_id
from dagnats.errors import InvalidInput
from dagnats.protocol import names
from dagnats.protocol.codec import decoder_for, encode_value

VERSION: Final = 1

_Count = Annotated[int, Meta(ge=0, lt=2**53)]
_Instant = Annotated[datetime, Meta(tz=True)]
_E = TypeVar("_E", bound=Struct)

_ALWAYS_IN_MESSAGE = frozenset(("version", "id", "inputs", "created_at", "submitted_at"))
_ALWAYS_IN_RESULT = frozenset(("version", "id", "status", "agent", "attempt", "duration", "completed_at"))
_decode_object = decoder_for(dict[str, Any])
_encode = msgspec.json.Encoder().encode


def now() -> datetime:
    return datetime.now(UTC)


class Status(enum.StrEnum):
    SUCCESS = "success"
    FAILED = "failed"
    TIMEOUT = "timeout"


class _MessageOptions(Struct, kw_only=True):
    idempotency: str = ""  # for handlers that recognise repeats; nothing here reads it
    correlation_id: str = ""
    parent: str = ""
    root: str = ""
    timeout: _Count = 0  # seconds for each attempt; 0 leaves it to the worker
    max_attempts: _Count = 0  # the first included; 0 is as 1
    attempt: _Count = 0  # a handler sees 1 on the first
    prior: dict[str, Any] = {}
    created_at: _Instant = field(default_factory=now)
    submitted_at: _Instant = field(default_factory=now)  # the dispatcher sets it in what it sends
    submitted_by: str = ""
    tags: list[str] = []
    metadata: dict[str, str] = {}
    version: int = VERSION


class Message(_MessageOptions):
    """A task. With no `id` it gets a new one. Every other field is passed by keyword."""

    id: str = ""
    inputs: dict[str, str] = {}

    def __post_init__(self) -> None:
        self.id = self.id or names.new_id()
        if self.inputs is None:
            self.inputs = {}

    def validate(self) -> None:
        """Raises InvalidMessage if it could not be sent."""
        self.to_json()

    def to_json(self) -> bytes:
        fields = _checked_fields(self, _ALWAYS_IN_MESSAGE)
        if self.prior:
            fields["prior"] = _json_of(self.prior, "prior")
        return _encode_fields(fields)

    @classmethod
    def from_json(cls, data: bytes) -> Self:
        """Raises InvalidMessage, also for a version newer than this release's."""
        return convert(read_fields(data), cls)


class _ResultOptions(Struct, kw_only=True):
    outputs: Any = None
    error: str = ""
    correlation_id: str = ""
    attempt: _Count = 0
    duration: _Count = 0  # milliseconds
    completed_at: _Instant = field(default_factory=now)
    metadata: dict[str, str] = {}
    version: int = VERSION


class Result(_ResultOptions):
    """The outcome of a task. A handler may leave out `id` and `agent`, which its worker fills in."""

    id: str = ""
    agent: str = ""
    status: Status = Status.SUCCESS

    def to_json(self) -> bytes:
        fields = _checked_fields(self, _ALWAYS_IN_RESULT)
        if self.outputs is not None:
            fields["outputs"] = _json_of(self.outputs, "outputs")
        return _encode_fields(fields)

    @classmethod
    def from_json(cls, data: bytes) -> Self:
        """Raises InvalidMessage, also for a version newer than this release's."""
        fields = read_fields(data)
        if "status" not in fields:
            raise InvalidMessage("invalid result: it has no status")
        return convert(fields, cls)


def read_fields(data: bytes) -> dict[str, Any]:
    """The fields of an envelope that has an id and a version that we know. Go writes null for empty."""
    try:
        fields = {name: value for name, value in _decode_object(data).items() if value is not None}
    except InvalidInput as error:
        raise InvalidMessage(f"not a JSON object: {error}") from None
    version = fields.get("version", VERSION)
    if not isinstance(version, int) or version > VERSION:
        raise NewerVersion(f"it has version {version!r:.20}, and this release reads up to {VERSION}")
    require_task_id(fields.get("id", ""))
    return fields


def convert(fields: dict[str, Any], kind: type[_E]) -> _E:
    try:
        return msgspec.convert(fields, kind)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InvalidMessage(f"invalid {kind.__name__.lower()}: {error}") from None


def _checked_fields(envelope: Message | Result, always: frozenset[str]) -> dict[str, Any]:
    require_task_id(envelope.id)
    fields = asdict(envelope)
    fields.pop("outputs", None)  # it may be anything, and is left out only when it is None
    fields = {name: value for name, value in fields.items() if value or name in always}
    convert(fields, type(envelope))  # a struct checks no types when it is made
    return fields


def _json_of(value: object, name: str) -> Raw:
    try:
        return Raw(encode_value(value))
    except InvalidInput as error:
        raise InvalidMessage(f"invalid {name}: {error}") from None


def _encode_fields(fields: dict[str, Any]) -> bytes:
    try:
        return _encode(fields)
    except (TypeError, UnicodeError) as error:
        raise InvalidMessage(f"not JSON: {error}") from None
