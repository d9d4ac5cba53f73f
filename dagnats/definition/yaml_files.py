"""YAML, built from the parser's events.

PyYAML's own loaders would turn `version: 1.10` into 1.1, let a repeated key win in silence, and
recurse or expand aliases without bound.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from dagnats.definition.constraints import quoted
from dagnats.definition.scalars import Unquoted
from dagnats.errors import InvalidDefinition
from dagnats.protocol.nesting import MAX_NESTING

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

_MAX_ALIASED_SIZE = 8 * 1024 * 1024
_NODE_SIZE = 8  # what a value counts for, besides its text
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_BARE_OPERATOR = re.compile(r"\bop: +(!=|>=?)", re.IGNORECASE)
_TAG = "tag:yaml.org,2002:"
_TEXT_TAGS = ("!", f"{_TAG}str")
_TAGS = {None, *_TEXT_TAGS, *(_TAG + name for name in ("int", "float", "bool", "null", "map", "seq"))}


@dataclass(slots=True)
class _Node:
    value: Any
    anchor: str | None = None
    text: str | None = None  # a scalar as typed
    size: int = _NODE_SIZE
    depth: int = 0
    # Of a mapping that is still open:
    key: "_Node | None" = None
    merged: list[dict[str, object]] = field(default_factory=list)


def read_yaml(text: str) -> object:
    builder, line = _Builder(), 1
    try:
        for event in yaml.parse(text, _Loader):
            line = event.start_mark.line + 1 if event.start_mark else line
            builder.take(event)
        return builder.document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else line
        problem = f"invalid YAML: {error.problem}"
        if error.context and error.context_mark:
            problem += f" ({error.context} on line {error.context_mark.line + 1})"
        problem += _likely_cause(text, line)
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, text.find(chr(error.character))) + 1
        problem = f"invalid YAML: the character U+{error.character:04X} is not allowed"
    except ValueError as error:
        problem = str(error)
    raise InvalidDefinition([f"line {line}: {problem}"])


def _likely_cause(text: str, line: int) -> str:
    """The parser may stumble only on the line after."""
    nearby = list(enumerate(text.split("\n", line)[:line], 1))[-2:]
    for number, content in reversed(nearby):
        if content.lstrip(" ").startswith("\t"):
            return f"; line {number} is indented with a tab, and YAML needs spaces"
        if "\xa0" in content:
            return f"; line {number} has a no-break space, which YAML does not take for a space"
        if bare := _BARE_OPERATOR.search(content):
            return f'; on line {number} the operator needs quotes: "{bare[1]}"'
    return ""


class _Builder:
    """Raises ValueError for what it refuses."""

    def __init__(self) -> None:
        self._root: object = None
        self._open: list[_Node] = []
        self._anchors: dict[str | None, _Node] = {}
        self._aliased_size = 0

    def document(self) -> object:
        if self._root is None:
            raise ValueError("the file is empty")
        return self._root

    def take(self, event: yaml.Event) -> None:
        if (tag := getattr(event, "tag", None)) not in _TAGS:
            raise ValueError(
                f"the tag {quoted(str(tag))} is not supported; put quotes around a value that starts with !"
            )
        if isinstance(event, yaml.ScalarEvent):
            self._finish(_scalar(event))
        elif isinstance(event, yaml.AliasEvent):
            self._attach(self._aliased(event.anchor))
        elif isinstance(event, yaml.CollectionStartEvent):
            self._require_capacity(1)
            empty: object = {} if isinstance(event, yaml.MappingStartEvent) else []
            self._open.append(_Node(empty, event.anchor, depth=1))
        elif isinstance(event, yaml.CollectionEndEvent):
            node = self._open.pop()
            for merged in node.merged:
                for key, value in merged.items():
                    node.value.setdefault(key, value)
            self._finish(node)

    def _require_capacity(self, depth: int) -> None:
        if len(self._open) + depth > MAX_NESTING:
            raise ValueError(f"nested more than {MAX_NESTING} levels deep")

    def _aliased(self, anchor: str | None) -> _Node:
        if (node := self._anchors.get(anchor)) is None:
            raise ValueError(f"no anchor {quoted(str(anchor))} is complete before this alias")
        self._require_capacity(node.depth)
        self._aliased_size += node.size
        if self._aliased_size > _MAX_ALIASED_SIZE:
            raise ValueError("the aliases expand to more than 8 MiB")
        return node

    def _finish(self, node: _Node) -> None:
        if node.anchor:
            self._anchors[node.anchor] = node
        self._attach(node)

    def _attach(self, node: _Node) -> None:
        if not self._open:
            if node.value is not None:
                if self._root is not None:
                    raise ValueError("a second document ends here, and a file holds only one")
                self._root = node.value
            return
        parent = self._open[-1]
        parent.size += node.size
        parent.depth = max(parent.depth, node.depth + 1)
        if isinstance(parent.value, list):
            parent.value.append(node.value)
        elif parent.key is None:
            _require_new_key(parent, node)
            parent.key = node
        else:
            _set_member(parent, parent.key, node.value)
            parent.key = None


def _scalar(event: yaml.ScalarEvent) -> _Node:
    value: str | None = event.value
    if event.tag not in _TEXT_TAGS and (event.tag or not event.style):
        value = None if value in _NULLS else Unquoted(value)
    return _Node(value, event.anchor, event.value, _NODE_SIZE + len(event.value))


def _require_new_key(mapping: _Node, key: _Node) -> None:
    if key.text is None:
        raise ValueError("a key must be text, not a list or an object")
    if key.text in mapping.value:
        raise ValueError(f"the key {quoted(key.text)} is given twice")


def _set_member(mapping: _Node, key: _Node, value: object) -> None:
    if key.text == "<<" and isinstance(key.value, Unquoted):
        sources: list[Any] = value if isinstance(value, list) else [value]
        if not all(isinstance(source, dict) for source in sources):
            raise ValueError("<< takes an object or a list of objects")
        mapping.merged += sources
    else:
        mapping.value[key.text] = value
