"""What a struct's fields may hold, written as `Annotated` marks that `reader` enforces.

msgspec ignores these marks, so a stricter rule never makes stored data unreadable.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Annotated, Any, Final, Literal

from dagnats.definition.paths import is_path
from dagnats.protocol.names import MAX_NAME_BYTES, NAME_RULE, is_name
from dagnats.protocol.times import format_duration

DURATION: Final = "duration"
CONSTANT = object()  # marks JSON that is passed on as written, or refused
SECOND_FORMAT: Final = "second format"  # a key that the first release does not know


@dataclass(frozen=True, eq=False)
class Rule:
    """Gives the problem with a value, or "". It is not asked about a field that holds its default."""

    problem: Callable[[Any], str]
    keywords: Mapping[str, object]  # as much of it as JSON Schema can say

    def __call__(self, value: object) -> str:
        return self.problem(value)


@dataclass(frozen=True)
class Default:
    """The value of an absent field that has no default in its struct, because it is always stored."""

    value: object


@dataclass(frozen=True)
class MaxLength:
    """The most entries of a list or an object. Checked before any of them is read."""

    count: int


@dataclass(frozen=True)
class Sources:
    """The field holds sources, which `sources` parses. A null there does not mean absent."""

    form: Literal["source", "input", "condition"]


class OneOf:
    """Fixed words, in any letter case. The `unlisted` are read too, but offered to nobody."""

    def __init__(self, *words: str, unlisted: tuple[str, ...] = ()) -> None:
        self.words, self.unlisted = words, unlisted


def quoted(text: str) -> str:
    return repr(text if len(text) <= 140 else text[:140] + "...")


def nearest(word: str, known: Iterable[str], *, cutoff: float = 0.6) -> str:
    """The hint that follows a complaint about `word`, or "" if nothing is close."""
    spellings = {each.lower(): each for each in known}
    close = get_close_matches(word[:140].lower(), spellings, n=1, cutoff=cutoff)
    return f"; did you mean {quoted(spellings[close[0]])}?" if close else ""


def within(low: int, high: int) -> Rule:
    return Rule(
        lambda number: "" if low <= number <= high else f"must be from {low} to {high}",
        {"minimum": low, "maximum": high},
    )


def at_most(nanoseconds: int) -> Rule:
    return Rule(
        lambda value: "" if value <= nanoseconds else f"must be at most {format_duration(nanoseconds)}",
        {"maximum": nanoseconds},
    )


positive: Final = Rule(lambda number: "" if number > 0 else "must be more than 0", {"exclusiveMinimum": 0})
not_empty: Final = Rule(lambda value: "" if value else "must not be empty", {"not": {"enum": ["", [], {}]}})

_name = Rule(
    lambda text: "" if is_name(text) else f"{quoted(text)} is not a valid name: use {NAME_RULE}",
    {"pattern": r"^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$", "maxLength": MAX_NAME_BYTES},
)
keyed_by_names: Final = Rule(
    lambda members: next(filter(None, map(_name, members)), ""), {"propertyNames": dict(_name.keywords)}
)
_dot_path = Rule(
    lambda text: "" if is_path(text) else f"{quoted(text)} is not a dot-path such as order.id",
    {"pattern": r"^[^.]+(\.[^.]+)*$"},
)

Duration = Annotated[int, DURATION]
Name = Annotated[str, _name]
DotPath = Annotated[str, _dot_path]
