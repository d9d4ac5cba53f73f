"""The JSON Schema of a workflow file, made from the structs that `reader` reads.

It describes the usual spelling. The reader also takes other letter cases and nulls, and checks more.
"""

from typing import Any, get_args, get_origin

import msgspec
from msgspec import NODEFAULT, Struct

from dagnats.definition.constraints import DURATION, MaxLength, OneOf, Rule, Sources
from dagnats.definition.model import MAP, NORMAL, STEP_TYPES, WORKER_STEP_TYPES, Step
from dagnats.definition.parsing import WorkflowFile
from dagnats.definition.reader import unpack
from dagnats.definition.sources import OPERATORS
from dagnats.definition.step_checks import CONFIG_KEYS

_Schema = dict[str, Any]

_JSON_TYPES = {str: "string", int: "integer", float: "number", bool: "boolean"}
_DURATION: _Schema = {
    "description": "A duration such as 250ms, 30s, 1h30m or 7d. A bare number means nanoseconds.",
    "type": ["string", "integer"],
    "pattern": r"^(0|([0-9]+(\.[0-9]+)? ?(ns|us|µs|ms|s|m|h|d|w) ?)+)$",
    "minimum": 0,
}


def _ref(name: str) -> _Schema:
    return {"$ref": f"#/definitions/{name}"}


def _exactly(**properties: _Schema) -> _Schema:
    return {
        "type": "object",
        "properties": properties,
        "required": [*properties],
        "additionalProperties": False,
    }


def _list_of(name: str) -> _Schema:
    return {"type": "array", "items": _ref(name), "minItems": 1}


_OPERATOR: _Schema = {"enum": list(OPERATORS)}
_SOURCES: dict[str, _Schema] = {
    "single_source": {
        "anyOf": [
            {"type": "string", "pattern": r"^(input|item|failure|step(\.[^.]+)+\.output)(\.[^.]+)*$"},
            {"type": ["number", "boolean"]},
            _exactly(value={}),
        ]
    },
    "source": {
        "description": "input.PATH, step.ID.output.PATH, a constant {value: ...}, "
        "or a list of these, of which the first with a value counts.",
        "anyOf": [_ref("single_source"), _list_of("single_source")],
    },
    "input": {
        "description": "One source, or an object of names and sources.",
        "anyOf": [_ref("source"), {"type": "object", "additionalProperties": _ref("source")}],
    },
    "condition": {
        "description": "A comparison, conditions joined by all, any or not, or a source that is a boolean.",
        "anyOf": [
            _exactly(left=_ref("source"), op=_OPERATOR, value={}),
            _exactly(left=_ref("source"), op=_OPERATOR, right=_ref("source")),
            _exactly(all=_list_of("condition")),
            _exactly(any=_list_of("condition")),
            _exactly(**{"not": _ref("condition")}),
            _ref("source"),
        ],
    },
}
# A stored map of child runs has an empty task.
_TASK_OR_WORKFLOW = [
    {"required": ["task"], "properties": {"task": {"minLength": 1}}},
    {"required": ["config"], "properties": {"config": {"required": ["workflow"]}}},
]


def file_schema() -> _Schema:
    # Draft 7 is the newest that all common editors read.
    head: _Schema = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "DagNats workflow"}
    return head | _of_struct(WorkflowFile) | {"definitions": _SOURCES}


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
        elif isinstance(mark, Sources):
            schema = _ref(mark.form)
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
    keys = ["task"] * (step_type in WORKER_STEP_TYPES - {MAP}) + ["config"] * bool(needed)
    return {
        "if": {"properties": {"type": {"const": step_type}}, "required": ["type"] * (step_type != NORMAL)},
        "then": {
            "required": keys,
            "properties": {"config": config if needed or optional else {"maxProperties": 0}},
        }
        | ({"oneOf": _TASK_OR_WORKFLOW} if step_type == MAP else {}),
    }
