"""Says what is wrong with text that is not JSON, in the terms of whoever typed it."""

import re

_OFFSET = re.compile(r" \(byte (\d+)\)")
_CONTEXT_BYTES = 200
_CAUSES = [
    (re.compile(pattern), cause)
    for pattern, cause in (
        (r"//|/\*|#", "JSON has no comments"),
        (r"```", "remove the Markdown fence (```)"),
        (r"-?(?:NaN|nan|Infinity|inf)\b", "JSON has no NaN or Infinity; use null or a string"),
        (r"'", "use double quotes, not single quotes"),
        (r"[\u2018\u2019\u201c\u201d\u201e]", "use plain double quotes, not curly quotes"),
        (r"(?:True|False|None|TRUE|FALSE|NULL|undefined)\b", "write true, false or null, in lower case"),
        (r"\xa0", "replace the no-break space with a plain one"),
        (r"\ufeff", "remove the byte-order mark"),
        (r"[\u200b-\u200f\u2060]", "remove the invisible character"),
        (r"\x00", "this is not UTF-8 text"),
    )
]


def likely_cause(before: str, rest: str) -> str:
    """Of an error between the two texts, or "" if it is none of the usual ones."""
    if rest.startswith(("}", "]")) and before.rstrip().endswith(","):
        return f"remove the trailing comma before {rest[0]}"
    return next((cause for pattern, cause in _CAUSES if pattern.match(rest)), "")


def describe_error(data: bytes, error: Exception) -> str:
    """The decoder's message, with the line and the likely cause."""
    message = str(error)
    if isinstance(error, UnicodeDecodeError):
        return f"{message}: {_place(data, error.start)}: save the text as UTF-8"
    if not (found := _OFFSET.search(message)):
        return message
    offset = int(found[1])
    if "trailing characters" in message:  # reported one byte late
        offset = max(offset - 1, 0)
    before = data[max(offset - _CONTEXT_BYTES, 0) : offset].decode(errors="replace")
    cause = likely_cause(before, data[offset : offset + _CONTEXT_BYTES].decode(errors="replace"))
    return f"{message[: found.start()]} at {_place(data, offset)}" + (f": {cause}" if cause else "")


def _place(data: bytes, offset: int) -> str:
    line = data.count(b"\n", 0, offset) + 1
    column = len(data[data.rfind(b"\n", 0, offset) + 1 : offset].decode(errors="replace")) + 1
    return f"line {line}, column {column}"
