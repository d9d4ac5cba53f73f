"""JSON Schema checks of a run's input and output."""

from collections.abc import Callable, Sequence
from typing import Any

from dagnats.dag.paths import MISSING, parse_json
from dagnats.errors import InvalidInput

_MAX_MESSAGE = 300


def compile_schema(schema: Any) -> Callable[[bytes], str]:
    """A check that gives "" for a valid payload, else its first violation. No payload counts as null.

    Raises InvalidInput for a bad schema, and for one that refers to anything outside itself.
    """
    import jsonschema_rs

    if not isinstance(schema, dict | bool):
        raise InvalidInput("a JSON Schema is an object, true or false")
    try:
        validator = jsonschema_rs.validator_for(schema, retriever=_refuse_to_fetch)
    except jsonschema_rs.ValidationError as error:
        raise InvalidInput(f"invalid JSON Schema: {_one_line(error.instance_path, error.message)}") from None
    except (ValueError, jsonschema_rs.ReferencingError) as error:
        raise InvalidInput(f"invalid JSON Schema: {_one_line((), str(error))}") from None

    def violation(payload: bytes) -> str:
        value = parse_json(payload) if payload else None
        if value is MISSING:
            return "it is not JSON, or is nested too deeply"
        try:
            validator.validate(value)
        except jsonschema_rs.ValidationError as error:
            return _one_line(error.instance_path, error.message)
        except ValueError as error:
            return _one_line((), str(error))
        return ""

    return violation


def _refuse_to_fetch(uri: str) -> Any:
    raise ValueError("a $ref must point inside the schema")


def _one_line(path: Sequence[str | int], message: str) -> str:
    where = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).removeprefix(".")
    text = f"{where}: {message}" if where else message
    if len(text) > _MAX_MESSAGE:  # the offending value is quoted whole, in the middle
        text = f"{text[: _MAX_MESSAGE // 2]} ... {text[-_MAX_MESSAGE // 2 :]}"
    return " ".join(text.split())
