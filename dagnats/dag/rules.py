"""What a struct's fields may hold, written as `Annotated` marks that `reader` enforces.

msgspec ignores these marks, so a stricter rule never makes stored data unreadable.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Annotated, Any, Final

from dagnats.dag.paths import is_path
from dagnats.protocol.names import NAME_RULE, is_name
from dagnats.protocol.times import format_duration

# Gives the problem with a value, or "". It is not asked about a field that holds its default.
Rule = Callable[[Any], str]

DURATION: Final = "duration"


@dataclass(frozen=True)
class Default:
    """The value of an absent field that has no default in its struct, because it is always stored."""

    value: object


@dataclass(frozen=True)
class MaxLength:
    """The most entries of a list or an object. Checked before any of them is read."""

    count: int


class OneOf:
    """Fixed words, in any letter case."""

    def __init__(self, *words: str) -> None:
        self.words = words


def quoted(text: str) -> str:
    return repr(text if len(text) <= 140 else text[:140] + "...")


def nearest(word: str, known: Iterable[str], *, cutoff: float = 0.6) -> str:
    """The hint that follows a complaint about `word`, or "" if nothing is close."""
    close = get_close_matches(word[:140].lower(), known, n=1, cutoff=cutoff)
    return f"; did you mean {close[0]!r}?" if close else ""


def within(low: int, high: int) -> Rule:
    return lambda number: "" if low <= number <= high else f"must be from {low} to {high}"


def at_most(nanoseconds: int) -> Rule:
    return lambda value: "" if value <= nanoseconds else f"must be at most {format_duration(nanoseconds)}"


def positive(number: float) -> str:
    return "" if number > 0 else "must be more than 0"


def not_empty(value: object) -> str:
    return "" if value else "must not be empty"


def _name(text: str) -> str:
    return "" if is_name(text) else f"{quoted(text)} is not a valid name: use {NAME_RULE}"


def _dot_path(text: str) -> str:
    return "" if is_path(text) else f"{quoted(text)} is not a dot-path such as order.id"


Duration = Annotated[int, DURATION]
Name = Annotated[str, _name]
DotPath = Annotated[str, _dot_path]
