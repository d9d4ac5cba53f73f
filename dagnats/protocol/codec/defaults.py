"""msgspec leaves a dataclass's missing field to its class's default, and then omits it when it encodes."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import msgspec
from msgspec import Raw, Struct, structs

_SCALARS = frozenset({str, int, float, bool, type(None)})


def filling(parse: Callable[[bytes | Raw], Any], annotation: Any) -> Callable[[bytes | Raw], Any]:
    """`parse` itself, unless the type may hold such a dataclass."""
    shape = repr(msgspec.inspect.type_info(annotation))
    if "DataclassType(" not in shape or "required=False" not in shape:
        return parse
    return lambda data: _fill(parse(data))


def _fill(value: Any) -> Any:
    pending = [value]
    seen = set()  # `__post_init__` may have made a cycle
    while pending:
        kind = type(item := pending.pop())
        if kind in _SCALARS or id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, dict):
            pending += item.values()
        elif isinstance(item, list | tuple | set | frozenset):
            pending += item
        elif isinstance(item, Struct):
            pending += structs.astuple(item)
        elif dataclasses.is_dataclass(kind):
            names, defaults = _fields(kind)
            for name, default in defaults:
                vars(item).setdefault(name, default)
            pending += [getattr(item, name, None) for name in names]
        else:
            pending += [getattr(item, each.name, None) for each in getattr(kind, "__attrs_attrs__", ())]
    return value


@lru_cache(maxsize=1024)
def _fields(kind: Any) -> tuple[list[str], list[tuple[str, object]]]:
    """Their names, and the defaults that an instance may lack: not those of slots or descriptors."""
    fields = dataclasses.fields(kind)
    return [each.name for each in fields], [
        (each.name, each.default)
        for each in fields
        if each.default is not dataclasses.MISSING
        and inspect.getattr_static(kind, each.name, dataclasses.MISSING) is each.default
        and not inspect.isdatadescriptor(each.default)
    ]
