"""The OpenAPI 3.1 description, made from the routes and the structs that their handlers use."""

import functools
import inspect
import re
import types
import typing
from collections.abc import Sequence
from http import HTTPStatus
from importlib.metadata import version
from typing import Any

import msgspec

from dagnats.server.bridge.access import Access
from dagnats.server.bridge.routing import Route, RouteGroup

Json = dict[str, Any]

_JSON = "application/json"
_TEXT = {"text/plain": {"schema": {"type": "string"}}}
_TOKENS = (Access.API, Access.WORKER)
_TOKEN_ERRORS = {
    401: "The token is missing or wrong.",
    403: "The token may only read; or no token is set, and the Host or Origin is foreign.",
}
_BUSY_ERRORS = {
    429: "Too many requests at once. See Retry-After.",
    503: "NATS is away or full. See Retry-After.",
}


def describe(groups: Sequence[RouteGroup]) -> Json:
    schemas = _Schemas()
    paths: Json = {}
    for group in groups:
        for route in group.routes:
            paths.setdefault(route.path, {})[route.method.lower()] = _operation(group.tag, route, schemas)
    tokens = {
        access.value: {"type": "http", "scheme": "bearer", "description": f"DAGNATS_{access.value.upper()}"}
        for access in _TOKENS
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "DagNats", "version": version("dagnats")},
        "paths": paths,
        "components": {"schemas": schemas.fill_in(), "securitySchemes": tokens},
    }


class _Schemas:
    """Hands out empty schemas and fills them all at once, so that they share their components."""

    def __init__(self) -> None:
        self._wanted: list[tuple[object, Json]] = []

    def of(self, kind: object) -> Json:
        schema: Json = {}
        self._wanted.append((kind, schema))
        return schema

    def fill_in(self) -> Json:
        kinds = [_describable(kind) for kind, _ in self._wanted]
        made, components = msgspec.json.schema_components(kinds, ref_template="#/components/schemas/{name}")
        for (_, schema), content in zip(self._wanted, made, strict=True):
            schema.update(content)
        return components


def _describable(kind: Any) -> Any:
    """`kind` without defaults of type Raw, which stand for "absent" and which msgspec cannot describe."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        return origin[_describable(arguments[0]), *arguments[1:]]
    if origin in (typing.Union, types.UnionType):
        origin = typing.Union
    elif origin not in (list, dict, tuple):
        return _copy_struct(kind) if isinstance(kind, type) and issubclass(kind, msgspec.Struct) else kind
    return origin[tuple(map(_describable, arguments))]


@functools.cache
def _copy_struct(kind: type[msgspec.Struct]) -> type:
    def copy(field: msgspec.structs.FieldInfo) -> tuple[str, Any, Any]:
        default = msgspec.UNSET if isinstance(field.default, msgspec.Raw) else field.default
        value = msgspec.field(default=default, default_factory=field.default_factory, name=field.encode_name)  # type: ignore[call-overload]
        return field.name, _describable(field.type), value

    return msgspec.defstruct(
        kind.__name__,
        map(copy, msgspec.structs.fields(kind)),
        module=kind.__module__,
        namespace={"__doc__": kind.__doc__},
        kw_only=True,
        tag=kind.__struct_config__.tag,
        tag_field=kind.__struct_config__.tag_field,
    )


def _operation(tag: str, route: Route, schemas: _Schemas) -> Json:
    summary, _, description = (inspect.getdoc(route.handler) or "").partition("\n")
    operation: Json = {
        "operationId": route.name or route.handler.__name__,
        "tags": [tag],
        "summary": summary,
        "security": [{route.access.value: []}] if route.access in _TOKENS else [],
        "parameters": _parameters(route, schemas),
        "responses": _responses(route, schemas),
    }
    if description:
        operation["description"] = description.strip()
    if body := route.takes or route.signature.get("body"):
        content = {_JSON: {"schema": {} if body is bytes else schemas.of(body)}}
        operation["requestBody"] = {"required": body is not bytes, "content": content}
    return operation


def _parameters(route: Route, schemas: _Schemas) -> list[Json]:
    text = {"type": "string"}
    in_path = re.findall(r"\{(\w+)\}", route.path)
    in_query = msgspec.structs.fields(route.signature["query"]) if "query" in route.signature else ()
    return [
        *({"name": name, "in": "path", "required": True, "schema": text} for name in in_path),
        *(
            {
                "name": each.encode_name,
                "in": "query",
                "required": each.required,
                "schema": schemas.of(each.type),
            }
            for each in in_query
        ),
        *(
            {"name": name, "in": "header", "description": meaning, "schema": text}
            for name, meaning in route.headers.items()
        ),
    ]


def _responses(route: Route, schemas: _Schemas) -> Json:
    success: Json = {"description": HTTPStatus(route.status).phrase}
    result = route.signature["return"]
    if result is not type(None):
        gives = route.gives or {_JSON: result}
        success["content"] = {media: {"schema": schemas.of(kind)} for media, kind in gives.items()}
    errors = {} if route.access is Access.OPEN else dict(_BUSY_ERRORS)
    if route.access in _TOKENS:
        errors |= _TOKEN_ERRORS
    has_body = route.takes or "body" in route.signature
    if has_body or "query" in route.signature:
        errors[400] = "The request cannot be accepted."
    if has_body:
        errors[413] = "The body is too large."
    return {str(route.status): success} | {
        str(status): {"description": meaning, "content": _TEXT}
        for status, meaning in sorted({**errors, **route.errors}.items())
    }
