"""Which text may stand in a subject or key, and how any other text is made to."""

import hashlib
import os
import re

from dagnats.errors import InvalidInput

MAX_NAME_BYTES = 128
NAME_RULE = "letters, digits, '-', '_' and inner dots, at most 128 bytes"
OUTSIDE_ID_RULE = "1 to 200 printable characters without spaces, '.', '*' or '>'"
MAP_INFIX = ".map."

_NAME = re.compile(r"[A-Za-z0-9_-]+(?:\.[A-Za-z0-9_-]+)*")
_OUTSIDE_ID = re.compile(r"[^ .*>]{1,200}")
_TOKEN = re.compile(r"[A-Za-z0-9_-]{1,128}")


def is_name(text: str) -> bool:
    return len(text) <= MAX_NAME_BYTES and _NAME.fullmatch(text) is not None


def is_token(text: str) -> bool:
    """A name without dots, such as a run id or a worker id."""
    return _TOKEN.fullmatch(text) is not None


def is_outside_id(text: object) -> bool:
    """An id that another system may have chosen, and that can be one token of a subject."""
    return isinstance(text, str) and _OUTSIDE_ID.fullmatch(text) is not None and text.isprintable()


def is_step_id(text: str) -> bool:
    """A step id at run time, where a planner's prefix or a map's suffix makes it longer than a name."""
    return len(text) <= 3 * MAX_NAME_BYTES and _NAME.fullmatch(text) is not None


def require_name(text: str, what: str) -> str:
    if not is_name(text):
        raise InvalidInput(f"invalid {what} {text[:140]!r}: use {NAME_RULE}")
    return text


def new_id() -> str:
    return os.urandom(16).hex()


def derived_id(*parts: str) -> str:
    """32 hex digits that depend on `parts` alone, which may be any text."""
    digest = hashlib.sha256()
    for part in parts:
        data = part.encode(errors="surrogatepass")
        digest.update(b"%d:%b" % (len(data), data))
    return digest.hexdigest()[:32]


def map_item_id(step_id: str, index: int) -> str:
    return f"{step_id}{MAP_INFIX}{index}"


def split_map_item(step_id: str) -> tuple[str, int] | None:
    """The map step and index that a map item's id names, or None for any other id."""
    parent, infix, index = step_id.rpartition(MAP_INFIX)
    if infix and index.isascii() and index.isdigit() and len(index) < 10:
        return parent, int(index)
    return None
