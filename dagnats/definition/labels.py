"""A run's labels: which keys and values there may be, and how many."""

import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Final, TypeAlias
from uuid import UUID

from dagnats.definition.paths import text_form
from dagnats.errors import InvalidInput
from dagnats.protocol.names import require_name

MAX_LABELS: Final = 16
MAX_VALUE_BYTES: Final = 256

LabelValue: TypeAlias = str | int | float | Decimal | UUID
Labels: TypeAlias = Mapping[str, LabelValue]


def checked(labels: object) -> dict[str, str]:
    """With each value as its text. None means no labels. Raises InvalidInput."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise InvalidInput(f"labels must be keys with values, not {type(labels).__name__}")
    _require_count(len(labels))
    found = {}
    for key, value in labels.items():
        if not isinstance(key, str):
            raise InvalidInput(f"a label's key must be text, not {type(key).__name__}")
        key = require_name(str.__str__(key), "label key")
        try:
            found[key] = text_of(value)
        except ValueError as error:
            raise InvalidInput(f"the label {key} {error}") from None
    return found


def from_pairs(pairs: Iterable[str], separator: str) -> dict[str, str]:
    """From texts such as `customer=c7`. A value may hold the separator."""
    found: dict[str, str] = {}
    for pair in pairs:
        key, is_pair, value = pair.partition(separator)
        if not is_pair:
            raise InvalidInput(f"invalid label {pair[:140]!r}: write it as KEY{separator}VALUE")
        if found.setdefault(key, value) != value:
            raise InvalidInput(f"the label {key[:140]!r} is given two values, and a run has only one")
    return checked(found)


def text_of(value: object) -> str:
    """Raises ValueError, with what to say after the label's name."""
    if isinstance(value, str):
        text = str.__str__(value)  # an enum's value, not its name
    elif isinstance(value, Decimal | UUID):
        text = str(value)
    elif isinstance(value, int) and value.bit_length() > 8 * MAX_VALUE_BYTES:
        raise ValueError(f"is longer than {MAX_VALUE_BYTES} bytes")
    elif isinstance(value, int):
        text = text_form(value)
    elif isinstance(value, float) and math.isfinite(value):
        text = text_form(float(value))
    else:
        raise ValueError(f"must be text or a number, not {value!r:.60}")
    try:
        if len(text) > MAX_VALUE_BYTES or len(text.encode()) > MAX_VALUE_BYTES:
            raise ValueError(f"is longer than {MAX_VALUE_BYTES} bytes")
    except UnicodeEncodeError:
        raise ValueError("is not valid Unicode") from None
    return text


def keys_with(keys: Iterable[str] | None, added: Iterable[str]) -> list[str]:
    """The keys of a run that gets more labels. Raises InvalidInput if that makes too many."""
    together = list(dict.fromkeys([*(keys or ()), *added]))
    _require_count(len(together))
    return together


def merged(labels: Mapping[str, str], added: Mapping[str, str]) -> dict[str, str]:
    """A new dict. Keys that it has no room for are left out."""
    result = dict(labels)
    for key, value in added.items():
        if key in result or len(result) < MAX_LABELS:
            result[key] = value
    return result


def _require_count(count: int) -> None:
    if count > MAX_LABELS:
        raise InvalidInput(f"a run has at most {MAX_LABELS} labels, and this makes {count}")
