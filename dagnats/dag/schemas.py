"""JSON Schema checks of a run's input and output."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import msgspec

from dagnats.dag import schema_limits as limits
from dagnats.dag.paths import MISSING, parse_json
from dagnats.errors import InvalidInput

if TYPE_CHECKING:
    from jsonschema_rs import ValidationError, Validator

_MAX_MESSAGE = 300
_MAX_COPIED_BYTES = 32 << 20  # an error holds a copy of the value for each branch
_TOO_MANY_STEPS = "checking it against the schema takes too many steps: the schema's references multiply"


def compile_schema(schema: Any) -> Callable[[bytes], str]:
    """A check that gives "" for a valid payload, else its first violation. No payload counts as null.

    Raises InvalidInput for a bad schema, and for one that refers to anything outside itself.
    """
    return _Check(schema).violation


def require_checkable(schema: Any) -> None:
    """As `compile_schema`, and refuses a schema that is known to pass the limits. For new definitions."""
    limits.require_few_targets(schema)
    limits.require_shallow_unevaluated(schema)
    check = _Check(schema)
    if any(check.violation(payload) == _TOO_MANY_STEPS for payload in (b"null", b"{}", b"[]")):
        raise InvalidInput("its references multiply: even an empty value takes too many steps to check")


class _Check:
    def __init__(self, schema: Any) -> None:
        if not isinstance(schema, dict | bool):
            raise InvalidInput("a JSON Schema is an object, true or false")
        self._schema = schema
        self._plain = _compile(schema)
        text = repr(schema)
        self._has_references = "$ref" in text or "Ref'" in text
        self._has_unique_items = "uniqueItems" in text

    def violation(self, payload: bytes) -> str:
        value: Any = parse_json(payload) if payload else None
        if value is MISSING:
            return "it is not JSON, or is nested too deeply"
        if self._has_unique_items and limits.has_too_many_close_numbers(payload, value):
            return "it has too many nearly equal numbers of 20 or more digits to check uniqueItems"
        try:
            with limits.Budget(len(payload)) as budget:
                is_valid = self._judge.is_valid(value)
            if budget.is_spent:
                return _TOO_MANY_STEPS
            return "" if is_valid else self._explain(value, len(payload))
        except ValueError as error:
            return _one_line((), str(error))

    def _explain(self, value: object, size: int) -> str:
        with limits.Budget(size) as budget:
            _first_error(self._metered_merged, value)
        if budget.is_spent:
            return "it does not match the schema, and finding where takes too many steps"
        error = _first_error(self._merged, value)
        keyword = error.schema_path[-1] if error and error.schema_path else ""
        if error and keyword == "oneOf":
            if self._most_branches * len(msgspec.json.encode(error.instance)) > _MAX_COPIED_BYTES:
                return _one_line(error.instance_path, "it does not match exactly one schema of 'oneOf'")
            error = _first_error(self._opaque, value)
        elif keyword == "not":  # its message quotes the schema, which must be the user's own
            error = _first_error(self._plain, value)
        return _one_line(error.instance_path, error.message) if error else "it does not match the schema"

    @cached_property
    def _judge(self) -> "Validator":
        may_loop = self._has_references and limits.may_loop(self._schema)
        return self._with_meter(self._schema, self._plain) if may_loop else self._plain

    @cached_property
    def _metered_merged(self) -> "Validator":
        return self._with_meter(limits.with_opaque_branches(self._schema, merged=True), self._merged)

    @cached_property
    def _merged(self) -> "Validator":
        return _compile_or(limits.with_opaque_branches(self._schema, merged=True), self._plain)

    @cached_property
    def _opaque(self) -> "Validator":
        return _compile_or(limits.with_opaque_branches(self._schema, merged=False), self._plain)

    @cached_property
    def _most_branches(self) -> int:
        return limits.most_branches(self._schema)

    def _with_meter(self, schema: Any, unmetered: "Validator") -> "Validator":
        if not self._has_references:
            return unmetered
        return _compile_or(limits.metered(schema), unmetered, {limits.METER: limits.Meter})


def _compile(schema: Any, keywords: Any = None) -> "Validator":
    import jsonschema_rs

    try:
        return jsonschema_rs.validator_for(schema, retriever=_refuse_to_fetch, keywords=keywords)
    except jsonschema_rs.ValidationError as error:
        raise InvalidInput(f"invalid JSON Schema: {_one_line(error.instance_path, error.message)}") from None
    except (ValueError, jsonschema_rs.ReferencingError) as error:
        raise InvalidInput(f"invalid JSON Schema: {_one_line((), str(error))}") from None


def _compile_or(rewritten: Any, original: "Validator", keywords: Any = None) -> "Validator":
    """A rewritten schema may be too deep, or lack an ignored keyword that a reference points into."""
    try:
        return _compile(rewritten, keywords)
    except InvalidInput:
        return original


def _first_error(validator: "Validator", value: Any) -> "ValidationError | None":
    import jsonschema_rs

    try:
        validator.validate(value)
    except jsonschema_rs.ValidationError as error:
        return error
    return None


def _refuse_to_fetch(uri: str) -> Any:
    raise ValueError("a $ref must point inside the schema")


def _one_line(path: Sequence[str | int], message: str) -> str:
    where = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).removeprefix(".")
    text = f"{where}: {message}" if where else message
    if len(text) > _MAX_MESSAGE:  # the offending value is quoted whole, in the middle
        text = f"{text[: _MAX_MESSAGE // 2]} ... {text[-_MAX_MESSAGE // 2 :]}"
    return " ".join(text.split())
