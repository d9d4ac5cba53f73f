"""The bytes of a JSON or YAML file, as a document for `reader`."""

import codecs
import json
import re

from dagnats.definition.constraints import quoted
from dagnats.definition.scalars import parse_float
from dagnats.errors import InvalidDefinition, InvalidInput
from dagnats.protocol.codec.syntax import likely_cause
from dagnats.protocol.nesting import require_nesting

MAX_FILE_BYTES = 64 << 20  # the highest `max_payload` of NATS

_UTF32_MARKS = (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)
_JSON_START = re.compile(r'\s*(?:\[|\{\s*(?:["}]|$))')
_FENCE = re.compile(r"\s*```")
_JSON_KEY_OR_BRACE = re.compile(r'("(?:[^"\\]|\\.)*+")(\s*:)?|[{}]')


def read_document(data: bytes, name: str = "") -> object:
    """Raises InvalidDefinition with the line at fault.

    The ending of the file's `name` says which format it is meant to be; without one the content does.
    """
    if len(data) > MAX_FILE_BYTES:
        raise InvalidDefinition([f"file: it is too large: the limit is {MAX_FILE_BYTES >> 20} MiB"])
    text = _decode(data)
    if not text.strip():
        raise _fault(1, "the file is empty")
    if fence := _FENCE.match(text):
        raise _fault(fence[0].count("\n") + 1, "remove the Markdown fence (```) around the document")
    ending = name.lower().rpartition(".")[2]
    if ending == "json" or _JSON_START.match(text):
        try:
            return _read_json(text)
        except InvalidDefinition:
            if ending not in ("yaml", "yml"):
                raise
    from dagnats.definition.yaml_files import read_yaml

    return read_yaml(text)


def _fault(line: int, problem: str) -> InvalidDefinition:
    return InvalidDefinition([f"line {line}: {problem}"])


def _decode(data: bytes) -> str:
    advice = "save the file as UTF-8"
    if data.startswith(_UTF32_MARKS):
        raise _fault(1, f"the text is UTF-32; {advice}")
    if data.startswith(codecs.BOM_UTF16_LE) or data[1:2] == b"\0":
        encoding = "utf-16-le"
    elif data.startswith(codecs.BOM_UTF16_BE) or data[:1] == b"\0":
        encoding = "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = _with_newlines(data.decode(encoding)).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = _with_newlines(data[: error.start].decode(encoding)).count("\n") + 1
        raise _fault(line, f"the text is neither UTF-8 nor UTF-16; {advice}") from None
    if (position := text.find("\0")) >= 0:
        raise _fault(text.count("\n", 0, position) + 1, f"this is not a text file; {advice}")
    return text


def _with_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _read_json(text: str) -> object:
    # The standard parser is the one that tells the line of an error and shows repeated keys.
    def as_object(members: list[tuple[str, object]]) -> dict[str, object]:
        found = dict(members)
        if len(found) != len(members):
            raise _repeated_key(text)
        return found

    try:
        require_nesting(text.encode())
    except InvalidInput as error:
        raise InvalidDefinition([f"file: {error}"]) from None
    try:
        return json.loads(text, object_pairs_hook=as_object, parse_float=parse_float)
    except json.JSONDecodeError as error:
        raise _fault(error.lineno, f"invalid JSON at column {error.colno}: {_json_problem(error)}") from None
    except InvalidDefinition:
        raise
    except ValueError:
        raise InvalidDefinition(["file: a number has too many digits"]) from None


def _json_problem(error: json.JSONDecodeError) -> str:
    if error.doc.startswith(("//", "/*", "#"), error.pos):
        return "JSON has no comments; YAML does"
    cause = likely_cause(error.doc[: error.pos], error.doc[error.pos :])
    return cause or error.msg[0].lower() + error.msg[1:].removesuffix(" at")


def _repeated_key(text: str) -> InvalidDefinition:
    """The first key given twice, in a text that is valid JSON at least that far."""
    open_objects: list[set[str]] = []
    for token in _JSON_KEY_OR_BRACE.finditer(text):
        if token[0] == "{":
            open_objects.append(set())
        elif token[0] == "}":
            open_objects.pop()
        elif token[2]:
            key = json.loads(token[1])
            if key in open_objects[-1]:
                break
            open_objects[-1].add(key)
    return _fault(text.count("\n", 0, token.start()) + 1, f"the key {quoted(key)} is given twice")
