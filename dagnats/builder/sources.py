"""How a definition spells sources and conditions."""

from collections.abc import Callable, Mapping

from dagnats.builder.constants import RunTimeValue
from dagnats.builder.references import (
    Comparison,
    Constant,
    First,
    Junction,
    Negation,
    Reference,
    Step,
    as_value,
    require_predicate,
)
from dagnats.definition.sources import INPUT, STEP
from dagnats.errors import InvalidInput


class Writer:
    """`id_of` refuses a step that may not be named."""

    def __init__(self, id_of: Callable[[Step[object]], str]) -> None:
        self._id_of = id_of

    def input(self, given: object) -> object:
        """Also a workflow's output."""
        if isinstance(given, Mapping) and any(isinstance(each, RunTimeValue) for each in given.values()):
            return self._named(given)
        value = as_value(given)
        written = self.source(value)
        # Alone, `{value: ...}` around these could be taken for the name `value`.
        return [written] if isinstance(value, Constant) and isinstance(value.data, list | str) else written

    def source(self, given: object) -> object:
        match as_value(given):
            case First(parts=parts):
                return [self.source(part) for part in parts]
            case Constant(data=data):
                return data if isinstance(data, int | float) else {"value": data}
            case reference:
                assert isinstance(reference, Reference)
                return self._text(reference)

    def condition(self, given: object) -> object:
        match require_predicate(given):
            case Junction(kind=kind, parts=parts):
                return {kind: [self.condition(part) for part in parts]}
            case Negation(part=part):
                return {"not": self.condition(part)}
            case Comparison(left=left, op=op, right=Constant(data=data)):
                return {"left": self.source(left), "op": op, "value": data}
            case Comparison(left=left, op=op, right=right):
                return {"left": self.source(left), "op": op, "right": self.source(right)}
        return self.source(given)

    def skip_if(self, given: object) -> dict[str, object] | None:
        match given:
            case None:
                return None
            case Comparison(
                left=Reference(step=Step() as step, path=path), op=op, right=Constant(data=data)
            ) if path and op != "in":
                if "." in path:
                    raise InvalidInput(f"skip_if compares a top-level key, not the path {path!r}; when= can")
                return {"step_id": self._id_of(step), "field": path, "op": op, "value": data}
        raise TypeError(
            'skip_if takes one comparison of a parent\'s output, such as parent.output("kg") == 0; '
            "when= takes any condition"
        )

    def match(self, where: str, equals: object) -> dict[str, object]:
        if not (isinstance(equals, Reference) and equals.root in (INPUT, STEP) and equals.path):
            raise TypeError('equals takes a value such as flow.input("id") or step.output("id")')
        return {"left": where, "op": "eq", "right": self._text(equals)}

    def _named(self, given: Mapping[object, object]) -> dict[str, object]:
        written: dict[str, object] = {}
        for name, source in given.items():
            if not isinstance(name, str):
                raise TypeError(f"the name of an input is a text, not {name!r}")
            written[str.__str__(name)] = self.source(source)
        if written.keys() == {"value"} and not isinstance(written["value"], list):
            return {"value": [written["value"]]}  # or it would be a constant
        return written

    def _text(self, reference: Reference) -> str:
        if reference.step is not None:
            self._id_of(reference.step)
        return reference.text
