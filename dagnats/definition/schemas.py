"""JSON Schema checks of a run's input and output."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import msgspec

from dagnats.definition import schema_limits as limits
from dagnats.definition.paths import MISSING, parse_json
from dagnats.errors import InvalidInput

if TYPE_CHECKING:
    from jsonschema_rs import ValidationError, Validator

_MAX_MESSAGE = 300
_MAX_COPIED_BYTES = 32 << 20  # an error holds a copy of the value for each branch
_MAX_EXPLAINED_BY_META_SCHEMA = 64 << 10  # its errors hold a copy of the value for each level
_TOO_MANY_STEPS = (
    "checking it against the schema takes too many steps: references that multiply, "
    "a pattern that backtracks or has long repeats, very many alternatives or huge numbers"
)
_NO_MATCH = "it does not match the schema"


class Violation(Protocol):
    def __call__(self, payload: bytes, *, limited: bool = True) -> str:
        """Without `limited` only the explanation is: a run under the first rules keeps its verdict."""


def compile_schema(schema: Any) -> Violation:
    """A check that gives "" for a valid payload, else its first violation. No payload counts as null.

    Raises InvalidInput for a bad schema, and for one that refers to anything outside itself.
    """
    return _Check(schema).violation


def require_checkable(schema: Any) -> None:
    """As `compile_schema`, and refuses a schema that is known to pass the limits. For new definitions."""
    limits.require_few_targets(schema)
    limits.require_shallow_unevaluated(schema)
    check = _Check(schema)
    check.require_limited()
    if any(check.violation(payload) == _TOO_MANY_STEPS for payload in (b"null", b"{}", b"[]")):
        raise InvalidInput("its references multiply: even an empty value takes too many steps to check")


class _Check:
    def __init__(self, schema: Any) -> None:
        if not isinstance(schema, dict | bool):
            raise InvalidInput("a JSON Schema is an object, true or false")
        self._schema = schema
        self._plain = _compile(schema)
        text = repr(schema)
        self._references = limits.references_in(schema)
        self._has_multiple_of = "multipleOf" in text
        self._judges: dict[bool, Validator | None] = {}
        self._has_unique_items = "uniqueItems" in text

    def require_limited(self) -> None:
        if reference := min(filter(limits.points_at_data, self._references), default=None):
            raise InvalidInput(f"the reference {reference:.100} points at no subschema: move it under $defs")
        if self._judge(numbers=False) is None:
            raise InvalidInput(
                "the work of checking it cannot be limited: nest it less deeply, "
                "and keep what references point at under $defs"
            )

    def violation(self, payload: bytes, *, limited: bool = True) -> str:
        value: Any = parse_json(payload) if payload else None
        if value is MISSING:
            return "it is not JSON, or is nested too deeply"
        if limited and self._has_unique_items and limits.has_too_many_close_numbers(payload, value):
            return "it has too many nearly equal numbers of 20 or more digits to check uniqueItems"
        numbers = self._has_multiple_of and limits.has_huge_number(payload)
        # A stored schema that cannot be rewritten keeps giving its verdicts.
        judge = (self._judge(numbers=numbers) if limited else None) or self._plain
        try:
            with limits.Budget(len(payload)) as budget:
                is_valid = judge.is_valid(value)
            if budget.is_spent:
                return _TOO_MANY_STEPS
            return "" if is_valid else self._explain(value, len(payload))
        except ValueError as error:
            return _one_line((), str(error))

    def _explain(self, value: object, size: int) -> str:
        if not (self._merged and self._metered_merged and self._may_explain(size)):
            return _NO_MATCH
        with limits.Budget(size) as budget:
            _first_error(self._metered_merged, value)
        if budget.is_spent:
            return "it does not match the schema, and finding where takes too many steps"
        error = _first_error(self._merged, value)
        keyword = error.schema_path[-1] if error and error.schema_path else ""
        if error and keyword == "oneOf":
            if self._most_branches * len(msgspec.json.encode(error.instance)) > _MAX_COPIED_BYTES:
                return _one_line(error.instance_path, "it does not match exactly one schema of 'oneOf'")
            error = _first_error(self._opaque, value) if self._opaque else None
        elif keyword == "not":  # its message quotes the schema, which must be the user's own
            error = _first_error(self._plain, value)
        return _one_line(error.instance_path, error.message) if error else _NO_MATCH

    def _may_explain(self, size: int) -> bool:
        """The parts of a schema that cannot be rewritten give errors of any size."""
        if any(map(limits.points_at_data, self._references)):
            return False
        uses_meta_schema = any("json-schema.org" in each for each in self._references)
        return size <= _MAX_EXPLAINED_BY_META_SCHEMA or not uses_meta_schema

    def _judge(self, *, numbers: bool) -> "Validator | None":
        if numbers not in self._judges:
            may_loop = bool(self._references) and limits.may_loop(self._schema)
            metered = limits.metered(self._schema, references=may_loop, numbers=numbers)
            self._judges[numbers] = self._plain if metered == self._schema else _compile_rewritten(metered)
        return self._judges[numbers]

    @cached_property
    def _metered_merged(self) -> "Validator | None":
        merged = limits.with_opaque_branches(self._schema, merged=True)
        return _compile_rewritten(limits.metered(merged, references=True, numbers=False))

    @cached_property
    def _merged(self) -> "Validator | None":
        return _compile_rewritten(limits.with_opaque_branches(self._schema, merged=True))

    @cached_property
    def _opaque(self) -> "Validator | None":
        return _compile_rewritten(limits.with_opaque_branches(self._schema, merged=False))

    @cached_property
    def _most_branches(self) -> int:
        return limits.most_branches(self._schema)


def _compile(schema: Any, keywords: Any = None) -> "Validator":
    import jsonschema_rs

    try:
        return jsonschema_rs.validator_for(schema, retriever=_refuse_to_fetch, keywords=keywords)
    except jsonschema_rs.ValidationError as error:
        raise InvalidInput(f"invalid JSON Schema: {_one_line(error.instance_path, error.message)}") from None
    except (ValueError, jsonschema_rs.ReferencingError) as error:
        raise InvalidInput(f"invalid JSON Schema: {_one_line((), str(error))}") from None


def _compile_rewritten(schema: Any) -> "Validator | None":
    """A rewritten schema may be too deep, or lack an ignored keyword that a reference points into."""
    try:
        return _compile(schema, {limits.METER: limits.Meter})
    except InvalidInput:
        return None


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
