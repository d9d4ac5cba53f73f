"""The JSON Schema of a workflow file, made from the structs that `reader` reads.

It describes the usual spelling. The reader also takes other letter cases and nulls, and checks more.
"""

from typing import Any, get_args, get_origin

import msgspec
from msgspec import NODEFAULT, Struct

from dagnats.definition.constraints import DURATION, MaxLength, OneOf, Rule
from dagnats.definition.model import NORMAL, STEP_TYPES, TASK_TYPES, Step
from dagnats.definition.parsing import WorkflowFile
from dagnats.definition.reader import unpack
from dagnats.definition.step_checks import CONFIG_KEYS

_Schema = dict[str, Any]

_JSON_TYPES = {str: "string", int: "integer", float: "number", bool: "boolean"}
_DURATION: _Schema = {
    "description": "A duration such as 250ms, 30s, 1h30m or 7d. A bare number means nanoseconds.",
    "type": ["string", "integer"],
    "pattern": r"^(0|([0-9]+(\.[0-9]+)? ?(ns|us|µs|ms|s|m|h|d|w) ?)+)$",
    "minimum": 0,
}


def file_schema() -> _Schema:
    # Draft 7 is the newest that all common editors read.
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": "DagNats workflow"} | _of_struct(
        WorkflowFile
    )


def _of_struct(kind: type[Struct]) -> _Schema:
    properties, required = {}, []
    for field in msgspec.structs.fields(kind):
        field_type, marks, default = unpack(field.type, field.default)
        properties[field.encode_name] = _or_default(_of_type(field_type, marks), marks, default)
        if field.required and default is NODEFAULT:
            required.append(field.encode_name)
    schema = {"type": "object", "properties": properties, "required": required, "additionalProperties": False}
    return schema | {"allOf": list(map(_of_step_type, STEP_TYPES))} if kind is Step else schema


def _of_type(kind: Any, marks: list[Any]) -> _Schema:
    schema: _Schema
    container = get_origin(kind)
    if container is dict:
        schema = {"type": "object", "additionalProperties": _of_type(*unpack(get_args(kind)[1])[:2])}
    elif container in (list, tuple):
        schema = {"type": "array", "items": _of_type(*unpack(get_args(kind)[0])[:2])}
    elif kind in _JSON_TYPES:
        schema = {"type": _JSON_TYPES[kind]}
    else:
        schema = {} if kind is Any else _of_struct(kind)
    for mark in marks:
        if mark is DURATION:
            schema |= _DURATION
        elif isinstance(mark, Rule):
            schema |= mark.keywords
        elif isinstance(mark, OneOf):
            schema["enum"] = list(mark.words)
        elif isinstance(mark, MaxLength):
            schema["maxProperties" if container is dict else "maxItems"] = mark.count
    return schema


def _or_default(schema: _Schema, marks: list[Any], default: object) -> _Schema:
    """Stored definitions spell out some defaults, such as `"task": ""`, that their rules would refuse."""
    if not isinstance(default, str | int | float):
        return schema
    breaks_a_rule = any(isinstance(mark, Rule) and mark(default) for mark in marks)
    if breaks_a_rule or default not in schema.get("enum", [default]):
        return {"anyOf": [schema, {"const": default}]}
    return schema | {"default": default} if default else schema


def _of_step_type(step_type: str) -> _Schema:
    needed, optional = CONFIG_KEYS.get(step_type, ((), ()))
    config = {"required": list(needed), "propertyNames": {"enum": [*needed, *optional]}}
    keys = ["task"] * (step_type in TASK_TYPES) + ["config"] * bool(needed)
    return {
        "if": {"properties": {"type": {"const": step_type}}, "required": ["type"] * (step_type != NORMAL)},
        "then": {
            "required": keys,
            "properties": {"config": config if needed or optional else {"maxProperties": 0}},
        },
    }
