"""Sources and conditions: where a step's `input`, `when` and `items` come from.

A definition stores them as they were written. This parses them, to check a definition and again to run it.
"""

import re
from collections.abc import Collection, Container, Iterator, Sequence
from typing import Final

from msgspec import Struct

from dagnats.definition.constraints import nearest, quoted
from dagnats.definition.model import MAP, Step, aux_steps
from dagnats.definition.paths import is_path
from dagnats.definition.reader import Faults, member_path
from dagnats.protocol import wire

INPUT: Final = "input"
STEP: Final = "step"
ITEM: Final = "item"
FAILURE: Final = "failure"

OPERATORS: Final = ("==", "!=", "<", "<=", ">", ">=", "in")

_READS_AS_SOURCE = re.compile(r"(?:input|item|failure|step\.\S+?\.output)(?:\.[^.]+)*", re.IGNORECASE)
_EXPRESSION = re.compile(r"\s(?:[=!<>]=|[<>]|&&|\|\|)\s")  # would be taken for part of a key
_STEPS_FOR_HINTS_MAX = 100  # looking for a similar id takes time in proportion to their number
_TEXT_LENGTH_MAX = 1024
_WHERE_ALLOWED = {ITEM: "a map's input", FAILURE: "the input of an on_failure or compensate step"}


class Reference(Struct, frozen=True, gc=False):
    text: str  # as it was written
    root: str
    step_id: str
    keys: tuple[str, ...]


Source = tuple[Reference | bytes, ...]  # the first that has a value; a constant is its JSON
Input = Source | dict[str, Source]


class Comparison(Struct, frozen=True):
    left: Source
    op: str
    right: Source


class Junction(Struct, frozen=True):
    deciding: bool  # the value at which it stops: true for `any`, false for `all`
    parts: "tuple[Condition, ...]"


class Negation(Struct, frozen=True):
    part: "Condition"


Condition = Comparison | Junction | Negation | Source

_BLANK: Source = (wire.NULL,)


def references(parsed: Input | Condition | None) -> Iterator[Reference]:
    match parsed:
        case tuple():
            yield from (each for each in parsed if isinstance(each, Reference))
        case dict():
            for source in parsed.values():
                yield from references(source)
        case Comparison(left, _, right):
            yield from references(left + right)
        case Junction(_, parts):
            for part in parts:
                yield from references(part)
        case Negation(part):
            yield from references(part)


def named_steps(*parsed: Input | Condition | None) -> set[str]:
    return {each.step_id for part in parsed for each in references(part) if each.step_id}


class Parser:
    """What is faulty goes to `faults`, and is read as `null`.

    Sources name steps by `step_ids`. In a planner's fragment, `prefix` makes those the ids of the run.
    They may name neither one of `aux` nor `own_id`, the step that they belong to.
    """

    def __init__(
        self,
        step_ids: Collection[str],
        faults: Faults,
        prefix: str = "",
        *,
        aux: Container[str] = (),
        own_id: str = "",
    ) -> None:
        self._step_ids, self._faults, self._prefix = step_ids, faults, prefix
        self._aux, self._own_id = aux, own_id

    def input(self, written: object, path: str, extra_root: str = "") -> Input:
        """`extra_root` is ITEM or FAILURE, where that may be named."""
        if not isinstance(written, dict):
            return self.source(written, path, extra_root)
        # Here `Value` is a name, since names keep their letter case.
        if written.keys() == {"value"} and not isinstance(value := written["value"], list):
            if isinstance(value, str) and _READS_AS_SOURCE.fullmatch(value):
                problem = "is a constant whose text reads as a source: write {value: [SOURCE]} for the name "
                return self._refuse(path, problem + "`value`, or [{value: TEXT}] for the text")
            return self.source(written, path)
        return {
            name: self.source(source, member_path(path, name), extra_root) for name, source in written.items()
        }

    def source(self, written: object, path: str, extra_root: str = "") -> Source:
        if not isinstance(written, list):
            return (self._single(written, path, extra_root),)
        if not written:
            return self._refuse(path, "lists no source; an empty list is written [{value: []}]")
        return tuple(self._single(each, f"{path}[{index}]", extra_root) for index, each in enumerate(written))

    def items(self, written: object, path: str) -> Source:
        source = self.source(written, path)
        if any(isinstance(each, bytes) and each[:1] != b"[" and each != wire.NULL for each in source):
            return self._refuse(path, "must give an array; a constant one is written {value: [...]}")
        return source

    def condition(self, written: object, path: str) -> Condition:
        if not isinstance(written, dict) or _is_constant(written):
            source = self.source(written, path)
            for index, each in enumerate(source):
                if isinstance(each, bytes) and each not in (b"true", b"false"):
                    place = f"{path}[{index}]" if isinstance(written, list) else path
                    self._refuse(place, "must be a condition, or a source that is a boolean")
            return source
        members = {key.lower(): member for key, member in written.items()}
        if len(members) < len(written):
            return self._refuse(path, "has a key twice, in different letter case")
        if members.keys() == {"not"}:
            return Negation(self.condition(members["not"], f"{path}.not"))
        if members.keys() in ({"all"}, {"any"}):
            [(key, parts)] = members.items()
            if not isinstance(parts, list) or not parts:
                return self._refuse(f"{path}.{key}", "must be a list of at least one condition")
            parsed = (self.condition(part, f"{path}.{key}[{index}]") for index, part in enumerate(parts))
            return Junction(key == "any", tuple(parsed))
        return self._comparison(members, path)

    def _comparison(self, members: dict[str, object], path: str) -> Condition:
        known = ("left", "op", "value", "right", "all", "any", "not")
        for key in members:
            if key not in known:
                return self._refuse(member_path(path, key), f"unknown key{nearest(key, known)}")
        if members.keys() not in ({"left", "op", "value"}, {"left", "op", "right"}):
            return self._refuse(path, "needs left, op and one of value and right; or only all, any or not")
        left = self.source(members["left"], f"{path}.left")
        op = str(members["op"] or "").strip().lower()
        if op not in OPERATORS:
            # YAML reads a bare > as an empty text.
            found = f", not {quoted(op)}" if op else '; in YAML ">" needs quotes'
            return self._refuse(f"{path}.op", f"must be one of {', '.join(OPERATORS)}{found}")
        if "right" in members:
            return Comparison(left, op, self.source(members["right"], f"{path}.right"))
        value, place = members["value"], f"{path}.value"
        if op == "in" and not isinstance(value, list):
            return self._refuse(place, "must be a list, for `in`")
        if op[0] in "<>" and (isinstance(value, bool) or not isinstance(value, int | float | str)):
            return self._refuse(place, f"must be a number or a text, for {op}")
        return Comparison(left, op, (wire.encode(value),))

    def _single(self, written: object, path: str, extra_root: str) -> Reference | bytes:
        if isinstance(written, int | float):
            return wire.encode(written)
        if isinstance(written, dict) and _is_constant(written):
            return wire.encode(*written.values())
        if isinstance(written, str):
            try:
                return self._reference(written, extra_root)
            except ValueError as error:
                self._refuse(path, str(error))
        elif written is None:
            self._refuse(path, "null is no source; as a constant it is written {value: null}")
        else:
            self._refuse(path, "sources do not nest; a constant is written {value: ...}")
        return wire.NULL

    def _reference(self, text: str, extra_root: str) -> Reference:
        root, *keys = text.split(".")
        root = root.lower()
        if root not in (INPUT, STEP, ITEM, FAILURE) or not is_path(text) or len(text) > _TEXT_LENGTH_MAX:
            raise ValueError(
                f"{quoted(text)} is no source such as input.PATH or step.ID.output.PATH; "
                "a constant is written {value: ...}"
            )
        if _EXPRESSION.search(text):
            raise ValueError(
                f"{quoted(text)} is no source: there are no expressions, and a comparison is written "
                "{left: SOURCE, op: OP, value: ...}"
            )
        if root in _WHERE_ALLOWED and root != extra_root:
            raise ValueError(f"{quoted(root)} can be named only in {_WHERE_ALLOWED[root]}")
        if root != STEP:
            return Reference(text, root, "", tuple(keys))
        # A step's id may itself hold `.output`.
        ends = [end for end, key in enumerate(keys) if key.lower() == "output" and end]
        if not ends:
            raise ValueError(f"{quoted(text)} must be step.ID.output or step.ID.output.PATH")
        fitting = [(step_id, end) for end in ends if (step_id := ".".join(keys[:end])) in self._step_ids]
        if len(fitting) > 1:
            raise ValueError(f"{quoted(text)} fits both {quoted(fitting[0][0])} and {quoted(fitting[1][0])}")
        if not fitting:
            raise ValueError(no_such_step(".".join(keys[: ends[0]]), self._step_ids))
        [(step_id, end)] = fitting
        if step_id in self._aux:
            raise ValueError(f"{quoted(step_id)} is an on_failure or compensate step, so it is no source")
        if step_id == self._own_id:
            raise ValueError(f"{quoted(step_id)} is this step, which cannot wait for its own output")
        return Reference(text, STEP, self._prefix + step_id, tuple(keys[end + 1 :]))

    def _refuse(self, path: str, problem: str) -> Source:
        self._faults.add(path, problem)
        return _BLANK


def no_such_step(step_id: str, step_ids: Collection[str]) -> str:
    hint = nearest(step_id, step_ids) if len(step_ids) <= _STEPS_FOR_HINTS_MAX else ""
    return f"there is no step {quoted(step_id)}{hint}"


def _is_constant(written: object) -> bool:
    return isinstance(written, dict) and len(written) == 1 and next(iter(written)).lower() == "value"


class StepSources(Struct, frozen=True):
    when: Condition | None = None
    input: Input | None = None
    items: Source | None = None

    def by_key(self) -> dict[str, Input | Condition | None]:
        return {"when": self.when, "input": self.input, "config.items": self.items}


def parse_step(parser: Parser, step: Step, path: str, *, is_aux: bool) -> StepSources:
    extra_root = FAILURE if is_aux else ITEM if step.type == MAP else ""
    items = step.config.items
    return StepSources(
        None if step.when is None else parser.condition(step.when, f"{path}.when"),
        None if step.input is None else parser.input(step.input, f"{path}.input", extra_root),
        None if items is None else parser.items(items, f"{path}.config.items"),
    )


def parse_steps(steps: Sequence[Step]) -> dict[str, StepSources]:
    """By id, for steps that have been checked."""
    aux, parser = aux_steps(steps), Parser({step.id for step in steps}, Faults("definition"))
    return {step.id: parse_step(parser, step, step.id, is_aux=step.id in aux) for step in steps}


def parents_of(steps: Sequence[Step]) -> dict[str, set[str]]:
    """The steps that each waits for: those of `depends_on`, and those that its sources name."""
    aux, parsed = aux_steps(steps), parse_steps(steps)
    return {
        step.id: set()
        if step.id in aux
        else {*step.depends_on, *named_steps(*parsed[step.id].by_key().values())}
        for step in steps
    }
