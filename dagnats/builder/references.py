"""What a workflow's parts use to name each other: steps, other sources, and conditions on those."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Generic, Literal, NoReturn, Protocol, TypeAlias, TypeVar

from dagnats.builder.constants import RunTimeValue, json_data
from dagnats.definition.paths import is_path
from dagnats.definition.sources import STEP
from dagnats.errors import InvalidInput

_Output_co = TypeVar("_Output_co", covariant=True)


class Predicate(RunTimeValue):
    """What `when` takes: a condition, or a source that is a boolean."""

    def __and__(self, other: "Predicate") -> "Condition":
        return Junction("all", self, other)

    def __or__(self, other: "Predicate") -> "Condition":
        return Junction("any", self, other)

    def __invert__(self) -> "Condition":
        return Negation(self)

    if not TYPE_CHECKING:  # they only explain a mistake, which a type checker should still see

        def __rand__(self, other):
            return Junction("all", other, self)

        def __ror__(self, other):
            return Junction("any", other, self)


def require_predicate(condition: object) -> Predicate:
    if isinstance(condition, Predicate):
        return condition
    raise TypeError(
        f'expected a condition such as (step.output("kg") > 0) & flow.input("urgent"), not {condition!r}: '
        "it must be made of sources, and a step's whole output is compared as step.output() == ..."
    )


class Step(Predicate, Generic[_Output_co]):
    """A step of a `Workflow`, and its output as a source. Its type parameter is the type of that output.

    Unlike other sources it has Python's own `==` and truth, for code such as `after=previous or []`.
    """

    if TYPE_CHECKING:
        __sizeof__: None  # type: ignore[assignment]  # see NotStep

    def __init__(self, id: str, workflow: object) -> None:
        self._id, self._workflow = id, workflow

    def __repr__(self) -> str:
        return f"Step(id={self.id!r})"

    @property
    def id(self) -> str:
        return self._id

    def output(self, path: str | None = None) -> "Value":
        """This step's output, or the value at a dot-path in it."""
        return Reference(STEP, path, self)


class NotStep(Protocol):
    """To a type checker, every object but a step: so a step of the wrong type cannot pass as a constant."""

    def __sizeof__(self) -> int: ...


class Value(Predicate):
    """A source: a value that a run will have. Comparing it gives a condition."""

    def __eq__(self, other: object) -> "Condition":  # type: ignore[override]
        return Comparison(self, "==", other)

    def __ne__(self, other: object) -> "Condition":  # type: ignore[override]
        return Comparison(self, "!=", other)

    def __lt__(self, other: "_Ordered") -> "Condition":
        return Comparison(self, "<", other)

    def __gt__(self, other: "_Ordered") -> "Condition":
        return Comparison(self, ">", other)

    def __le__(self, other: "_Ordered") -> "Condition":
        return Comparison(self, "<=", other)

    def __ge__(self, other: "_Ordered") -> "Condition":
        return Comparison(self, ">=", other)

    def is_in(self, values: "Iterable[object] | Value | Step[object]") -> "Condition":
        """Whether it equals one of `values`, which are constants, or a source that is an array."""
        if isinstance(values, Value | Step | set | frozenset):
            return Comparison(self, "in", values)
        if not isinstance(values, Iterable) or isinstance(values, str | bytes | Mapping):
            raise TypeError(f"is_in takes a list or a source, not {values!r}")
        return Comparison(self, "in", list(values))

    def __bool__(self) -> NoReturn:
        raise TypeError(
            f"{self!r} has no value until a run: use when=, with &, | and ~, or flow.first for a default"
        )

    def __format__(self, format_spec: str) -> NoReturn:
        raise TypeError(f"{self!r} has no value until a run, so it cannot be part of a text")


_Ordered: TypeAlias = str | float | Value | Step[object]


class Reference(Value):
    def __init__(self, root: str, path: str | int | None, step: Step[object] | None = None) -> None:
        if type(path) is int:
            path = str(path)
        if not isinstance(path, str | None):
            raise TypeError(f'a path is a text such as "order.id", not {path!r}')
        if path is not None and not is_path(path):
            raise InvalidInput(f'{path!r} is no dot-path such as "order.id"')
        self.root, self.step = root, step
        self.path = "" if path is None else str.__str__(path)  # an enum's value, not its name

    def __repr__(self) -> str:
        return f"<source {self.text}>"

    @property
    def text(self) -> str:
        whole = self.root if self.step is None else f"{STEP}.{self.step.id}.output"
        return f"{whole}.{self.path}" if self.path else whole


class Constant(Value):
    def __init__(self, value: object) -> None:
        self.data = json_data(value)

    def __repr__(self) -> str:
        return repr(self.data)


class First(Value):
    def __init__(self, *sources: object) -> None:
        if not sources:
            raise TypeError("first takes at least one source")
        self.parts: list[Value] = []
        for source in map(as_value, sources):
            self.parts += source.parts if isinstance(source, First) else [source]

    def __repr__(self) -> str:
        return f"<first of {self.parts!r}>"


def as_value(source: object) -> Value:
    if isinstance(source, Condition):
        raise TypeError("a condition is for when=, and is no source")
    if isinstance(source, Step):
        return source.output()
    return source if isinstance(source, Value) else Constant(source)


class Condition(Predicate):
    def __repr__(self) -> str:
        return "<condition>"

    def __bool__(self) -> NoReturn:
        # Python would quietly keep one half of `a and b`.
        raise TypeError(
            "a condition cannot be used with and, or, not, in, if or a < b < c: "
            "write one comparison in each pair of parentheses, and use &, |, ~ and is_in"
        )


class Comparison(Condition):
    def __init__(self, left: Value, op: str, right: object) -> None:
        self.left, self.op, self.right = left, op, as_value(right)


class Junction(Condition):
    def __init__(self, kind: Literal["all", "any"], *parts: object) -> None:
        self.kind = kind
        self.parts: list[Predicate] = []  # flat, since a definition's nesting is limited
        for part in map(require_predicate, parts):
            self.parts += part.parts if isinstance(part, Junction) and part.kind == kind else [part]


class Negation(Condition):
    def __init__(self, part: Predicate) -> None:
        self.part = part
