"""What a workflow's parts use to name each other: steps, values in their outputs, and conditions on those."""

from dataclasses import dataclass, field
from typing import Generic, NoReturn, TypeVar

_Output_co = TypeVar("_Output_co", covariant=True)


@dataclass(frozen=True, eq=False)
class Step(Generic[_Output_co]):
    """A step of a `Workflow`. Its type parameter is the type of its output."""

    id: str
    _workflow: object = field(repr=False)

    def output(self, path: str) -> "Value":
        """A value in this step's output. Compare it for `skip_if`, or give it as `equals`."""
        return Value(self, path)


@dataclass(frozen=True, eq=False)
class Value:
    """What will stand at `path` in a step's output or, with no step, in the run's input."""

    step: Step[object] | None
    path: str

    def __eq__(self, other: str | float | bool) -> "Condition":  # type: ignore[override]
        return Condition(self, "==", other)

    def __ne__(self, other: str | float | bool) -> "Condition":  # type: ignore[override]
        return Condition(self, "!=", other)

    def __lt__(self, other: str | float) -> "Condition":
        return Condition(self, "<", other)

    def __gt__(self, other: str | float) -> "Condition":
        return Condition(self, ">", other)

    def __le__(self, other: str | float) -> "Condition":
        return Condition(self, "<=", other)

    def __ge__(self, other: str | float) -> "Condition":
        return Condition(self, ">=", other)


@dataclass(frozen=True, eq=False)
class Condition:
    subject: Value
    op: str
    value: object

    def __bool__(self) -> NoReturn:
        # Python would quietly keep one half of `a and b`.
        raise TypeError(
            "a condition is one comparison for skip_if: it cannot be used with and, or, not or if"
        )
